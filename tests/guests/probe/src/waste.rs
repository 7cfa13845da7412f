//! Orders that break a limit.

use std::hint::black_box;
use std::time::Duration;

use remaphore_sdk::{Result, log, node};
use wasip2::clocks::monotonic_clock;

pub fn obey(name: &str, rest: &str) -> Option<Result<String>> {
    let number = rest.parse::<u64>().unwrap_or(u64::MAX);
    match name {
        "trap" => {
            eprintln!("as ordered");
            std::process::abort()
        }
        "exit" => std::process::exit(1),
        "spin" => (0..number).for_each(|turn| _ = black_box(turn)),
        "sleep" => std::thread::sleep(Duration::from_millis(number)),
        "grow" => (0..number).for_each(|_| std::mem::forget(black_box(vec![1_u8; 1 << 20]))),
        "recurse" => _ = recurse(0),
        "hoard" => (0..number).for_each(|_| std::mem::forget(monotonic_clock::subscribe_duration(1))),
        "print" => (0..number).for_each(|line| println!("printed {line} {:100}.", "")),
        "chatter" => (0..number).for_each(|line| log::info(format!("logged {line}"))),
        "pester" => {
            (0..number).for_each(|_| _ = black_box((node::destination(), node::os(), node::load(), node::memory())))
        }
        "random" => _ = wasip2::random::random::get_random_bytes(number),
        "fill" => return Some(Ok("x".repeat(number as usize))),
        _ => return None,
    }
    Some(Ok("done".into()))
}

/// It keeps nothing in the guest's memory, so the host's stack is the one that runs out.
#[inline(never)]
fn recurse(depth: u64) -> u64 {
    if depth == u64::MAX { 0 } else { recurse(depth + 1).wrapping_mul(depth).rotate_left(depth as u32) ^ 1 }
}
