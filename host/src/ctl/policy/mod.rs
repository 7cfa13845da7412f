//! The subcommands of `remaphorectl policy`.

mod inspect;
mod report;
mod run;
mod test;
mod watch;

use std::path::PathBuf;

use clap::Subcommand;

use crate::project::{self, Language};
use crate::terminal::Outcome;

#[derive(Subcommand)]
pub enum PolicyCommand {
    /// Make a folder with a small policy, its manifest and its test cases
    New {
        /// The language to write it in
        #[arg(long, ignore_case = true)]
        lang: Language,
        /// The folder to make, which also names the policy
        name: PathBuf,
    },
    /// Compile the policy in a folder to the file that its policy.toml names
    Build {
        #[arg(default_value = ".")]
        folder: PathBuf,
        /// Write this file instead
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Feed one message to a policy, with no broker, and show all that it does
    Run(run::Run),
    /// Run a file of test cases
    Test {
        #[arg(default_value = "cases.toml")]
        cases: PathBuf,
        /// Build the policy if it has changed, run the cases, and do so again after each change
        #[arg(long)]
        watch: bool,
    },
    /// Say what a .wasm file or a manifest is, what it imports and what it is granted
    Inspect {
        /// builtin:NAME, a .wasm file, a manifest, or a folder of manifests
        #[arg(default_value = "policy.toml")]
        policy: PathBuf,
    },
    /// List the stock policies
    List,
}

impl PolicyCommand {
    pub fn run(self) -> Outcome {
        match self {
            Self::New { lang, name } => project::new(lang, &name),
            Self::Build { folder, output } => project::build(&folder, output.as_deref()),
            Self::Run(run) => run.run(),
            Self::Test { cases, watch: false } => test::run(&cases),
            Self::Test { cases, watch: true } => watch::run(&cases),
            Self::Inspect { policy } => inspect::inspect(&policy),
            Self::List => inspect::list(),
        }
    }
}
