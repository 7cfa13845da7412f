//! The flags of `remaphore`, and their help.

use std::ffi::OsString;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, Parser, ValueHint};

use crate::config;
use crate::protocol::fleet::Selector;
use crate::send::BatchSize;
use crate::text::units;

const USAGE: &str = "\
remaphore [flags] [script [args...]]    listen, and react to each message
       remaphore -s [flags] [words...]         send a message
       remaphore -r [flags] [words...]         send a request, and print the replies";

const EXAMPLES: &str = "\
Examples:
  Wait on many hosts, and release them from one:
    remaphore -u upload_done && ./download
    remaphore -s -u upload_done

  The same, also for a host that starts to wait up to an hour later:
    remaphore -s --keep 1h -u upload_done
    remaphore -u upload_done --since 1h && ./download

  Answer from a sandboxed policy, and ask a part of the fleet:
    remaphore --policy builtin:facts
    remaphore -r -t 5s -D 'com.example.**' -v facts

  Choose a fleet's members by label, and see which answer differently:
    remaphore -r -t 5s --where 'role=web,!canary' --group -v version

  Run a script as `script <verb> <payload>`, and roll it out five nodes at a time:
    remaphore -v restart /usr/local/bin/restart
    remaphore -r -t 1m --batch 5 -v restart nginx

Flags end at `--`, or at the first word that is not a flag.

Exit status:
  0  a message or a reply came, or -s sent
  1  nothing came before -t
  2  the command line, the config or a policy is wrong
  3  any other error
  4  under --strict or --batch, a node failed or stayed silent

remaphorectl writes configs, runs a fleet, finds faults, and helps to write policies.";

pub const LISTENING: &str = "Listening";
pub const SENDING: &str = "Sending (-s and -r)";
pub const ASKING: &str = "Asking (-r)";

/// Signed messages to a fleet over NATS, answered by sandboxed WebAssembly policies or by scripts
#[derive(Parser)]
#[command(name = "remaphore", version, override_usage = USAGE, after_help = EXAMPLES)]
#[command(args_override_self = true, disable_version_flag = true)]
pub struct Args {
    /// Send and exit
    #[arg(short = 's')]
    pub send: bool,
    /// Send, then print replies until every expected node has answered or -t ends
    #[arg(short = 'r')]
    pub request: bool,
    /// Send to these patterns, joined by commas [default: **], or listen as this destination
    #[arg(short = 'D', value_name = "DESTINATION", value_hint = ValueHint::Other)]
    pub destination: Option<String>,
    /// Listen without the destination check
    #[arg(short = 'd')]
    pub any_destination: bool,
    /// Sign with this identity, or listen only to this public key
    #[arg(short = 'p', value_name = "KEY")]
    pub key: Option<String>,
    /// Send with this id, or listen only for it, which implies -o
    #[arg(short = 'u', value_name = "ID")]
    pub id: Option<OsString>,
    /// Send the first of these verbs [default: ping], or listen only for them
    #[arg(short = 'v', value_name = "VERB,...")]
    pub verbs: Option<String>,
    /// Exit after one matching message
    #[arg(short = 'o')]
    pub once: bool,
    /// Stop listening, or waiting for replies, after this long, such as 1m30s [default: never]
    #[arg(short = 't', value_name = "DURATION", value_parser = timeout)]
    pub timeout: Option<Duration>,
    /// Use the subject <subject>.NAME in place of <subject>.all
    #[arg(short = 'S', value_name = "NAME")]
    pub channel: Option<String>,
    /// The config file
    #[arg(short = 'c', value_name = "PATH", default_value = config::DEFAULT_PATH)]
    pub config: OsString,
    /// Print an example config with a fresh key, and exit
    #[arg(short = 'C')]
    pub example: bool,
    /// Print JSON Lines: each reply under -r, or each matched message when listening
    #[arg(long)]
    pub json: bool,
    /// Print the version
    #[arg(long, action = ArgAction::Version)]
    version: (),

    /// React with builtin:NAME, a .wasm file, a manifest, or a folder of manifests; repeatable
    #[arg(long, value_name = "POLICY", help_heading = LISTENING)]
    pub policy: Vec<PathBuf>,
    /// Let through only what this policy accepts; repeatable
    #[arg(long, value_name = "POLICY", help_heading = LISTENING)]
    pub guard: Vec<PathBuf>,
    /// Also serve the policies that the fleet deploys to this node
    #[arg(long, help_heading = LISTENING)]
    pub deployed: bool,
    /// The most that a deployed policy may be granted, or `unlimited` [default: only state]
    #[arg(long, value_name = "FILE", requires = "deployed", help_heading = LISTENING)]
    pub ceiling: Option<PathBuf>,
    /// Keep the policies' state, the replay window and the fleet's revision here, across restarts
    #[arg(long, value_name = "DIR", help_heading = LISTENING)]
    pub state_dir: Option<PathBuf>,
    /// First take the kept messages that were sent within this time; needs --state-dir, or -o or -u
    #[arg(long, value_name = "DURATION", value_parser = units::some_duration, help_heading = LISTENING)]
    pub since: Option<Duration>,
    /// Record each message and action here as JSON Lines, before it runs
    #[arg(long, value_name = "PATH", help_heading = LISTENING)]
    pub audit_log: Option<PathBuf>,
    /// Serve Prometheus metrics on this address, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDR", value_parser = address, help_heading = LISTENING)]
    pub metrics: Option<SocketAddr>,
    /// Run up to N scripts side by side
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..=1024), help_heading = LISTENING)]
    pub jobs: u16,
    /// End a script after this long [default: never]
    #[arg(long, value_name = "DURATION", value_parser = units::duration, help_heading = LISTENING)]
    pub script_timeout: Option<Duration>,
    /// Answer as busy a message that has waited this long; 0 is never
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = units::duration, help_heading = LISTENING)]
    pub queue_timeout: Duration,
    /// When stopping, let what is running go on for this long before ending it
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = units::duration, help_heading = LISTENING)]
    pub stop_timeout: Duration,
    /// Send the policies' HTTP requests through this proxy, but for the hosts in $no_proxy
    #[arg(long, value_name = "URL", help_heading = LISTENING)]
    pub http_proxy: Option<String>,
    /// Hear only messages whose pattern equals the value of -D
    #[arg(long, help_heading = LISTENING)]
    pub exact_destination: bool,

    /// Send this file as the payload; - is standard input
    #[arg(long, value_name = "PATH", help_heading = SENDING)]
    pub payload_file: Option<PathBuf>,
    /// Leave out the nodes that match these patterns; repeatable
    #[arg(long, value_name = "PATTERN,...", value_hint = ValueHint::Other, help_heading = SENDING)]
    pub except: Vec<String>,
    /// Choose the fleet's members by label, as in 'role=web,site in (fra,ams),!canary'; repeatable
    #[arg(long = "where", value_name = "SELECTOR", value_hint = ValueHint::Other, help_heading = SENDING)]
    pub selectors: Vec<Selector>,
    /// Store the message for this long, for listeners with --since; with -r, this makes a job
    #[arg(long, value_name = "DURATION", value_parser = units::some_duration, help_heading = SENDING)]
    pub keep: Option<Duration>,
    /// Print the chosen nodes, and send nothing
    #[arg(long, help_heading = SENDING)]
    pub dry_run: bool,

    /// At the end, print each distinct answer once, under the nodes that gave it
    #[arg(long, help_heading = ASKING)]
    pub group: bool,
    /// Print the id of the job, and exit: see `remaphorectl job show`
    #[arg(long, requires = "keep", conflicts_with_all = ["strict", "group", "json"], help_heading = ASKING)]
    pub detach: bool,
    /// Exit 4 unless every expected node answered with status 0
    #[arg(long, help_heading = ASKING)]
    pub strict: bool,
    /// Ask N, or N%, of the nodes at a time; implies --strict, and -t is per wave
    #[arg(long, value_name = "N", conflicts_with = "keep", help_heading = ASKING)]
    pub batch: Option<BatchSize>,
    /// Go on with --batch while no more than N nodes have failed or stayed silent
    #[arg(long, value_name = "N", default_value = "0", requires = "batch", help_heading = ASKING)]
    pub max_failures: usize,
    /// Pause this long between the waves of --batch
    #[arg(long, value_name = "DURATION", value_parser = units::duration, requires = "batch", help_heading = ASKING)]
    pub batch_wait: Option<Duration>,

    /// The script and its arguments, or the words of the payload
    #[arg(hide = true)]
    pub words: Vec<OsString>,
    /// The first of those, unless `--` stands before it.
    #[arg(skip)]
    pub next_word: Option<String>,
}

/// As in the original, a negative `-t` means what 0 does.
fn timeout(text: &str) -> Result<Duration, String> {
    Ok(Duration::from_nanos(units::signed_duration(text)?.try_into().unwrap_or(0)))
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let full = if text.starts_with(':') { format!("0.0.0.0{text}") } else { text.to_owned() };
    full.to_socket_addrs()
        .ok()
        .and_then(|mut found| found.next())
        .ok_or_else(|| "write host:port, as in 127.0.0.1:9464".into())
}
