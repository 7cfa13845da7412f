//! From the command line of `remaphore` to one of its modes.

mod args;
mod go_flags;
mod program;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command, CommandFactory, FromArgMatches};

use self::args::Args;
use self::go_flags::RewrittenArgs;
pub use self::program::{block_on, parse};
use crate::config::Config;
use crate::os::file;
use crate::protocol::choice::Choice;
use crate::protocol::filter::{Filter, ListenAs};
use crate::protocol::{Id, PublicKey, wire};
use crate::sandbox::capability::Proxy;
use crate::terminal::{Exit, OrExit, Outcome, output};
use crate::{config, kept, listen, policy, send};

pub fn command() -> Command {
    Args::command()
}

pub fn run(words: impl Iterator<Item = OsString>) -> Outcome {
    let Some((mut args, slips)) = read(command(), words)? else {
        return Ok(());
    };
    if args.example {
        let servers = ["nats://natsserver:4222".to_owned()];
        let example = config::NewConfig {
            servers: &servers,
            credentials: "/path/to/credentials/file",
            subject: "remaphore",
            destination: "all",
            verbs: "ping",
        };
        return output::print(example.write());
    }
    let shared = SharedFlags::of(&args)?;
    let config = Config::load(args.config.as_ref()).or_usage()?;
    if !args.send && !args.request {
        let options = listening(args, shared, &config)?;
        return block_on(listen::run(config, options));
    }
    let mut choice =
        Choice::new(args.destination.take(), &args.except, std::mem::take(&mut args.selectors)).or_usage()?;
    choice.next_word = args.next_word.take();
    for slip in slips {
        if config.careful {
            return Err(Exit::Usage(format!("{slip}. Nothing was sent, since the config says `careful: yes`")));
        }
        if choice.pattern().is_none() || args.keep.is_some() {
            return Err(Exit::Usage(format!("{slip}. Nothing was sent")));
        }
        tracing::warn!("{slip}");
    }
    sending(args, shared, choice, &config)
}

/// For `remaphorectl check`: reads a listener's flags, and gives its config, from `load`, and its options.
/// `config` is the path unless the flags name another.
pub(crate) fn listener(
    config: &Path,
    flags: Vec<OsString>,
    load: impl FnOnce(&Path) -> Outcome<Config>,
) -> Outcome<Option<(Config, listen::ListenOptions)>> {
    let words = ["remaphore".into(), "-c".into(), config.into()].into_iter().chain(flags);
    let Some((args, _)) = read(command().mut_arg("config", |config| config.long("config")), words)? else {
        return Ok(None);
    };
    if args.send || args.request || args.example {
        return Err(Exit::Usage("check takes the flags of a listener, and not -s, -r or -C".into()));
    }
    let (shared, config) = (SharedFlags::of(&args)?, load(args.config.as_ref())?);
    let options = listening(args, shared, &config)?;
    Ok(Some((config, options)))
}

/// The flags, and the slips in them. None when they asked for help or the version.
fn read(mut command: Command, words: impl Iterator<Item = OsString>) -> Outcome<Option<(Args, Vec<String>)>> {
    command.build();
    let RewrittenArgs { words, slips, drops_list, next_word } = go_flags::rewrite(&command, words).or_usage()?;
    let Some(matches) = parse(&mut command, words)? else {
        return Ok(None);
    };
    let mut args = Args::from_arg_matches(&matches).or_usage()?;
    args.next_word = next_word;
    for text in [&mut args.destination, &mut args.key, &mut args.channel] {
        text.take_if(|text| text.is_empty());
    }
    if drops_list && (args.send || args.request) {
        return Err(Exit::Usage("-D is given more than once: join all patterns in one list. Nothing was sent".into()));
    }
    if !args.example {
        check_combination(&args, &command, &matches).or_usage()?;
    }
    Ok(Some((args, slips)))
}

/// The flags that mean something in every mode.
struct SharedFlags {
    key: Option<PublicKey>,
    id: Option<Id>,
    verbs: Vec<String>,
}

impl SharedFlags {
    fn of(args: &Args) -> Outcome<Self> {
        let verbs = args.verbs.iter().flat_map(|list| list.split(',')).map(str::trim);
        Ok(Self {
            key: args
                .key
                .as_deref()
                .map(str::parse)
                .transpose()
                .map_err(|cause| Exit::Usage(format!("-p: {cause}")))?,
            id: args.id.as_deref().filter(|id| !id.is_empty()).map(|id| Id::named(id.as_bytes())),
            verbs: verbs.filter(|verb| !verb.is_empty()).map(String::from).collect(),
        })
    }
}

/// A short flag that a mode does not use is ignored, as in the original. A long one is an error:
/// `-s --batch 1` must not reach the whole fleet at once.
fn check_combination(args: &Args, command: &Command, matches: &ArgMatches) -> Result<(), String> {
    let listens = !args.send && !args.request;
    for arg in command
        .get_arguments()
        .filter(|arg| matches.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine))
    {
        let mode = match (arg.get_help_heading(), arg.get_long()) {
            (Some(args::LISTENING), _) if !listens => "listening, and not for -s or -r",
            (Some(args::ASKING), _) if !args.request => "-r",
            (_, Some("json")) if args.send && !args.dry_run => "-r and for listening",
            (Some(args::SENDING), _) if listens => "-s and -r",
            _ => continue,
        };
        return Err(format!("{} is for {mode}", go_flags::spelling(arg)));
    }
    let faults = [
        (args.keep.or(args.since).is_some() && args.id.as_ref().is_some_and(|id| id.is_empty()), "-u is empty"),
        (args.send && args.request, "-r and -s exclude each other"),
        (args.any_destination && args.destination.is_some(), "-d and -D exclude each other"),
        (
            args.since.is_some() && args.state_dir.is_none() && !args.once && args.id.is_none(),
            "--since needs --state-dir, or else each start would run the same messages again. A wait with -o or -u needs none",
        ),
        (args.config.is_empty(), "-c needs a path"),
        (
            args.payload_file.is_some() && !args.words.is_empty(),
            "give the payload as words or with --payload-file, and not both",
        ),
    ];
    if let Some((_, fault)) = faults.iter().find(|(present, _)| *present) {
        return Err((*fault).into());
    }
    args.channel.as_deref().map(config::check_channel).transpose().map(drop).map_err(|cause| format!("-S: {cause}"))
}

fn unless_zero(duration: Option<Duration>) -> Option<Duration> {
    duration.filter(|duration| !duration.is_zero())
}

/// A payload that is too large for any server is exit 3, like one that is too large for ours.
fn read_payload(path: &Path) -> Outcome<Vec<u8>> {
    let limit = wire::MAX_MESSAGE_BYTES;
    file::read_or_stdin(path, limit).map_err(|error| {
        if error.is::<std::io::Error>() {
            return Exit::Usage(format!("{error:#}"));
        }
        let size = path.metadata().ok().map(|file| file.len()).filter(|&size| size > limit);
        let size = size.map_or(format!("more than {limit}"), |size| size.to_string());
        Exit::Failure(format!("the payload has {size} bytes, and no server's limit is above {limit} bytes"))
    })
}

fn sending(args: Args, shared: SharedFlags, choice: Choice, config: &Config) -> Outcome {
    let payload = match &args.payload_file {
        Some(path) => read_payload(path)?,
        None => args.words.join(OsStr::new(" ")).into_vec(),
    };
    let message = send::MessageToSend {
        verb: shared.verbs.into_iter().next().unwrap_or_else(|| "ping".into()),
        // The copies of one message share its id. Each request of a rolling run has its own.
        id: shared.id.or_else(|| args.batch.is_none().then(Id::random)),
        choice,
        payload,
        subject: config.connection.channel(args.channel.as_deref()),
    };
    args.keep.map_or(Ok(()), |_| kept::check_subject(&message.subject)).or_usage()?;
    let mut sender = send::Sender::new(config, message, shared.key.as_ref(), unless_zero(args.timeout))?;
    let batch = args.batch.map(|size| send::Batch {
        size,
        max_failures: args.max_failures,
        wait: args.batch_wait.unwrap_or_default(),
    });
    if args.dry_run {
        return block_on(sender.dry_run(args.json, batch));
    }
    let layout = send::Layout { json: args.json, group: args.group };
    let ask = send::AskOptions { strict: args.strict || batch.is_some(), layout, batch };
    match (args.keep.map(|keep| send::KeepOptions { keep, is_named: shared.id.is_some() }), args.send) {
        (None, true) => block_on(sender.send()),
        (None, false) => block_on(sender.ask(ask)),
        (Some(keep), true) => block_on(sender.send_kept(keep)),
        (Some(keep), false) => block_on(sender.start_job(keep, (!args.detach).then_some(ask))),
    }
}

fn listening(args: Args, shared: SharedFlags, config: &Config) -> Outcome<listen::ListenOptions> {
    let listen_as = match args.destination {
        Some(name) if args.exact_destination => ListenAs::Exactly(name),
        Some(name) => ListenAs::Named(name),
        None if args.any_destination => ListenAs::Anyone,
        None => ListenAs::Configured,
    };
    // Read here, because clap would quote a URL with its password.
    let proxy = args.http_proxy.filter(|url| !url.is_empty()).map(|url| Proxy::new(&url)).transpose();
    let (has_script, has_deployed) = (!args.words.is_empty(), args.deployed && config.fleet.is_some());
    // Beside other work it is no error, so that one service file suits hosts in a fleet and outside one.
    if args.deployed && !has_deployed && !has_script && args.policy.is_empty() {
        let path = config.path.display();
        return Err(Exit::Usage(format!("--deployed needs a fleet, and {path} pins none: see `remaphorectl join`")));
    }
    let sources = policy::PolicySources { has_script, has_deployed, policies: args.policy, guards: args.guard };
    let subject = config.connection.channel(args.channel.as_deref());
    args.since.map_or(Ok(()), |_| kept::check_subject(&subject)).or_usage()?;
    Ok(listen::ListenOptions {
        once: args.once || shared.id.is_some(),
        filter: Filter { listen_as, verbs: shared.verbs, id: shared.id, key: shared.key },
        subject,
        timeout: unless_zero(args.timeout),
        since: args.since,
        queue_timeout: unless_zero(Some(args.queue_timeout)),
        stop_timeout: args.stop_timeout,
        json: args.json,
        script: listen::Script::new(
            args.words,
            args.jobs.into(),
            unless_zero(args.script_timeout),
            sources.has_policies(),
        ),
        sources,
        ceiling: args.ceiling,
        state_dir: args.state_dir,
        audit_log: args.audit_log,
        metrics: args.metrics,
        http_proxy: proxy.map_err(|cause| Exit::Usage(format!("--http-proxy: {cause}")))?.map(Arc::new),
    })
}
