//! Carries out the orders of tests/languages/conformance.rs.

use std::time::{Duration, UNIX_EPOCH};
use std::{env, fs};

use remaphore_sdk::{Message, Reply, Result, Verdict, commands, log, messages, node, settings, state};
use serde_json::Value;
use wstd::http::{Body, Client, Request};

fn check_settings() -> Result<()> {
    if settings::<Value>()?["reject"] == true { Err("told to reject".into()) } else { Ok(()) }
}

fn matches(message: &Message) -> Result<Verdict> {
    Ok(match message.text()?.split(' ').collect::<Vec<_>>()[..] {
        ["refuse", reason] => Verdict::Refuse(reason.into()),
        ["run-in-matches"] => commands::run("say", &[("word", "early")])?.success().into(),
        ref order => (order != ["skip"]).into(),
    })
}

fn handle(message: &Message) -> Result<Reply> {
    Ok(match message.text()?.split(' ').collect::<Vec<_>>()[..] {
        ["echo", text] => text.into(),
        ["bytes"] => vec![0xff, 0, 0xfe].into(),
        ["status", status] => Reply::new(status.parse()?, "text"),
        ["nothing"] => ().into(),
        ["fail"] => return Err("told to fail".into()),
        ["crash"] => Vec::<String>::new().pop().unwrap().into(), // CRASH
        ["message"] => describe(message)?.into(),
        ["setting", name] => settings::<Value>()?[name].as_str().ok_or("no such setting")?.into(),
        ["facts"] => {
            let (destination, total) = (node::destination(), node::memory().total_bytes);
            format!("{destination} {} {} {total}", node::hostname(), node::kernel()).into()
        }
        ["log", text] => {
            log::warn(text);
            ().into()
        }
        ["print", text] => {
            println!("{text}");
            ().into()
        }
        ["env", name] => env::var(name).unwrap_or("unset".into()).into(),
        ["read", path] => fs::read(path).map_err(|error| format!("{path}: {error}"))?.into(),
        ["write", path, text] => fs::write(path, text).map_err(|error| format!("{path}: {error}"))?.into(),
        ["remove", path] => fs::remove_file(path)?.into(),
        ["list", path] => {
            let names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
            let mut names = names.collect::<Result<Vec<_>>>()?;
            names.sort();
            names.join(" ").into()
        }
        ["get", url] => request(Request::get(url).body(Body::empty())?)?.into(),
        ["post", url, text] => request(Request::post(url).header("x-test", "yes").body(text.into())?)?.into(),
        ["load", key] => state::get(key)?.unwrap_or("none".into()).into(),
        ["store", key, value] => state::set(key, value, None)?.into(),
        ["store-for", key, value, seconds] => {
            state::set(key, value, Some(Duration::from_secs(seconds.parse()?)))?.into()
        }
        ["delete", key] => state::delete(key)?.into(),
        ["keys", prefix] => state::keys(prefix)?.join(" ").into(),
        ["swap", key, old, new] => {
            state::compare_and_swap(key, Some(old.as_bytes()), Some(new.as_bytes()), None)?.to_string().into()
        }
        ["run", name, word] => {
            let outcome = commands::run(name, &[("word", word)])?;
            Reply::new(outcome.status.ok_or("it was killed")?, outcome.output)
        }
        ["send", pattern, verb, payload] => messages::send(pattern, verb, None, payload)?.into(),
        _ => return Err("unknown order".into()),
    })
}

fn describe(message: &Message) -> Result<String> {
    let id: String = message.id().iter().map(|byte| format!("{byte:02x}")).collect();
    let seconds = message.time().duration_since(UNIX_EPOCH)?.as_secs();
    let texts = [message.sender_destination(), message.sender_key(), message.pattern(), message.verb()].join(" ");
    Ok(format!("{texts} {id} {seconds} {}", message.wants_reply()))
}

fn request(request: Request<Body>) -> Result<String> {
    wstd::runtime::block_on(async {
        let mut response = Client::new().send(request).await?;
        Ok(format!("{} {}", response.status().as_u16(), response.body_mut().str_contents().await?))
    })
}

remaphore_sdk::policy!(fn check_settings, fn matches, fn handle);
