//! The project's own commands: `cargo xtask --help`.

mod checkout;
mod demo;
mod dist;
mod guests;
mod lint;
mod local_fleet;
mod program;
mod release_check;
mod stock;
mod tools;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser};

use crate::checkout::{Checkout, Profile};
use crate::program::{RunCommand, command, step};
use crate::tools::ToolCache;

/// The project's own commands
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Found a fleet of three nodes, deploy a policy and revoke an admin, on a nats-server of their own
    Demo {
        /// Stay up afterwards, and print commands to try in another terminal
        #[arg(long)]
        keep: bool,
        /// Use the remaphore and remaphorectl in this folder, and build nothing
        #[arg(long, value_name = "DIR")]
        bin_dir: Option<PathBuf>,
    },
    /// Install the tools, then run the linters and every test
    Test {
        /// For each test binary: a filter on the tests' names, or flags such as --nocapture
        #[arg(allow_hyphen_values = true)]
        filter: Vec<OsString>,
    },
    /// Check the format, lints and types of every source, and the licences of the dependencies
    Lint,
    /// Look up every dependency in the RustSec advisory database, which needs the internet
    Advisories,
    /// Fetch nats-server, the WebAssembly compilers and the linters into the tools cache
    Tools {
        /// Only these tools [default: all]
        names: Vec<String>,
    },
    /// Rebuild the stock policies that ship in host/stock
    Stock {
        /// Build nothing, and fail if a shipped policy is older than its sources
        #[arg(long)]
        check: bool,
    },
    /// Build the policies that the tests load, into <target>/guests
    Guests,
    /// Build a tarball and a .deb, into <target>/dist
    Dist(ProfileFlag),
    /// Install in every supported way, and run each result outside the checkout
    ReleaseCheck(ProfileFlag),
    /// Measure release builds side by side
    Bench(ForwardedArgs),
    /// Run a long mixed load, and watch for leaks
    Soak(ForwardedArgs),
}

#[derive(Args)]
struct ProfileFlag {
    /// Use debug builds: quicker, and only for trying the task itself
    #[arg(long)]
    debug: bool,
}

impl ProfileFlag {
    fn profile(&self) -> Profile {
        if self.debug { Profile::Debug } else { Profile::Release }
    }
}

#[derive(Args)]
#[command(disable_help_flag = true)]
struct ForwardedArgs {
    /// Passed on as they are, --help included
    #[arg(allow_hyphen_values = true)]
    args: Vec<OsString>,
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(_) if local_fleet::interrupted() => {
            eprintln!("xtask: interrupted");
            ExitCode::from(130)
        }
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(task: Task) -> Result<()> {
    let tools = &ToolCache::locate()?;
    match task {
        Task::Demo { keep, bin_dir } => {
            tools.install(&["nats-server"])?;
            let bin_dir = bin_dir.map_or_else(|| Checkout::locate()?.build(Profile::Debug), Ok)?;
            demo::run(&bin_dir, keep)
        }
        Task::Test { filter } => test(&Checkout::locate()?, tools, &filter),
        Task::Lint => lint::run(&Checkout::locate()?, tools),
        Task::Advisories => lint::advisories(&Checkout::locate()?, tools),
        Task::Tools { names } => {
            if names.is_empty() { tools.install_all() } else { tools.install(&names) }?;
            step(format!("The tools are ready in {}", tools.root().join("bin").display()));
            Ok(())
        }
        Task::Stock { check: true } => stock::check(&Checkout::locate()?),
        Task::Stock { check: false } => stock::rebuild(&Checkout::locate()?, tools),
        Task::Guests => guests::build(&Checkout::locate()?, tools, Profile::Debug),
        Task::Dist(flag) => dist::build(&Checkout::locate()?, flag.profile()).map(drop),
        Task::ReleaseCheck(flag) => release_check::run(&Checkout::locate()?, tools, flag.profile()),
        Task::Bench(forwarded) => measure(&Checkout::locate()?, tools, "bench", &forwarded.args),
        Task::Soak(forwarded) => measure(&Checkout::locate()?, tools, "soak", &forwarded.args),
    }
}

fn test(checkout: &Checkout, tools: &ToolCache, filter: &[OsString]) -> Result<()> {
    stock::check(checkout)?;
    lint::run(checkout, tools)?;
    guests::build(checkout, tools, Profile::Debug)?;
    let guest_workspaces = checkout.guest_workspaces()?;
    for workspace in guest_workspaces.iter().chain([&checkout.root]) {
        step(format!("Testing {}", checkout.name(workspace)));
        checkout
            .cargo(workspace)
            .args(["test", "--locked", "--workspace", "--no-fail-fast", "--"])
            .args(filter)
            .run()?;
    }
    step("The linters and the tests passed");
    Ok(())
}

fn measure(checkout: &Checkout, tools: &ToolCache, mode: &str, args: &[OsString]) -> Result<()> {
    tools.install_all()?;
    guests::build(checkout, tools, Profile::Release)?;
    command(checkout.programs(Profile::Release).join("bench")).arg(mode).args(args).run()
}
