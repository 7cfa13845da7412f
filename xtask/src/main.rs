//! The project's own commands: `cargo xtask --help`.

mod checkout;
mod demo;
mod dist;
mod guests;
mod lint;
mod local_fleet;
mod program;
mod release_check;
mod service_check;
mod stock;
mod tools;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser};

use crate::checkout::{Checkout, Profile};
use crate::dist::Arch;
use crate::program::{RunCommand, command, step};
use crate::service_check::ServiceCheck;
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
    /// Build static programs, and a tarball, a .deb and an .rpm of them, into <target>/packages
    Dist {
        /// The processor that they are for
        #[arg(long, default_value = std::env::consts::ARCH)]
        arch: Arch,
    },
    /// Run dist, install in every supported way, and use each result outside the checkout. Needs root or sudo
    ReleaseCheck(ServiceCheck),
    /// Boot systemd in a container, and use the packages of the last dist there. Needs root or sudo
    ServiceCheck(ServiceCheck),
    /// Measure the programs that dist ships
    Bench(ForwardedArgs),
    /// Run a long mixed load, and watch for leaks
    Soak(ForwardedArgs),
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
        Task::Dist { arch } => dist::build(&Checkout::locate()?, arch),
        Task::ReleaseCheck(service) => release_check::run(&Checkout::locate()?, tools, &service),
        Task::ServiceCheck(service) => service.run(&Checkout::locate()?),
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
    let mut bench = command(checkout.programs(Profile::Release).join("bench"));
    bench.arg(mode).args(args);
    if !args.iter().any(|arg| arg.as_encoded_bytes().starts_with(b"--bin-dir")) {
        bench.arg("--bin-dir").arg(dist::programs(checkout, Arch::native()?)?.join("bin"));
    }
    bench.run()
}
