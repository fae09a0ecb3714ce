//! The commands.

mod check;
mod derive;
mod gateway;
mod kms;
mod migrate;
mod mikey;
mod run;
mod status;

use std::{
    fmt,
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand};

use crate::{config::ConfigError, inspect, lab};

/// The media plane for 3GPP mission-critical push-to-talk: SRTP relay, floor control and MBMS.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Run(run::Args),
    /// Validate a configuration file
    Check(check::Args),
    /// Move a stopped gateway's embedded store into etcd
    Migrate(migrate::Args),
    /// Show protected calls on loopback, hop by hop
    Demo(lab::demo::Args),
    /// Join a call as a handset: send a tone or a WAV file, and record what is heard
    Handset {
        #[command(flatten)]
        args: lab::handset::Args,
        #[command(flatten)]
        gateway: gateway::GatewayArgs,
    },
    /// Put a gateway under load, and report rate, loss and latency
    Load(lab::load::Args),
    /// Derive an SRTP master key and salt, for debugging interoperation
    Derive(derive::Args),
    /// Decode a capture or one packet, decrypt it, and name interoperation mistakes
    Inspect(inspect::Args),
    /// Open and make MIKEY-SAKKE messages
    #[command(subcommand)]
    Mikey(mikey::Command),
    /// A key management server, for labs only
    Kms(kms::Args),
    /// Show a running gateway's calls, or one call's hops
    Status(status::Args),
    /// Print shell completions
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    Man {
        /// It is made if need be
        folder: std::path::PathBuf,
    },
}

/// Why a command failed.
enum Failure {
    /// The arguments or a file are at fault. Exit code 2.
    Input(String),
    /// Exit code 1.
    Other(String),
    /// Whoever read the output has had enough.
    ClosedPipe,
}

impl Failure {
    fn input(cause: impl fmt::Display) -> Self {
        Self::Input(cause.to_string())
    }

    fn other(cause: impl fmt::Display) -> Self {
        Self::Other(cause.to_string())
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::input(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Self::ClosedPipe
        } else {
            Self::other(error)
        }
    }
}

impl From<lab::Error> for Failure {
    fn from(error: lab::Error) -> Self {
        match error {
            lab::Error::Io(error) => error.into(),
            lab::Error::Input(cause) => Self::Input(cause),
            other => Self::other(other),
        }
    }
}

impl From<inspect::Error> for Failure {
    fn from(error: inspect::Error) -> Self {
        match error {
            inspect::Error::Write { .. } | inspect::Error::Print(_) => Self::other(error),
            _ => Self::input(error),
        }
    }
}

/// Tells the user of something doubtful that does not stop the command.
fn warn(text: impl fmt::Display) {
    let _ = writeln!(io::stderr(), "warning: {text}");
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let out = &mut io::stdout();
    let result = match Cli::parse().command {
        Command::Run(args) => run::run(&args),
        Command::Check(args) => check::run(&args, out),
        Command::Migrate(args) => migrate::run(&args, out),
        Command::Demo(args) => lab::demo::run(&args, out).map_err(Failure::from),
        Command::Handset { args, gateway } => gateway
            .client(gateway::Access::Write)
            .and_then(|api| Ok(lab::handset::run(&api, &args, out)?)),
        Command::Load(args) => lab::load::run(&args, out).map_err(Failure::from),
        Command::Mikey(command) => mikey::run(command, out),
        Command::Status(args) => status::run(args, out),
        Command::Completions { shell } => {
            // The generator panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "mcx-gateway", &mut script);
            out.write_all(&script).map_err(Failure::from)
        }
        Command::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), folder))
            .map_err(Failure::from),
        Command::Kms(args) => kms::run(args, out),
        Command::Derive(args) => derive::run(&args, out),
        Command::Inspect(args) => inspect::run(args, out).map_err(Failure::from),
    };
    let (code, cause) = match result {
        Ok(()) | Err(Failure::ClosedPipe) => return ExitCode::SUCCESS,
        Err(Failure::Input(cause)) => (2, cause),
        Err(Failure::Other(cause)) => (1, cause),
    };
    let _ = writeln!(io::stderr(), "error: {cause}");
    ExitCode::from(code)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_help(command: &clap::Command) {
        for argument in command.get_arguments() {
            assert!(
                argument.get_help().is_some(),
                "{command} {}",
                argument.get_id()
            );
        }
        command.get_subcommands().for_each(check_help);
    }

    #[test]
    fn every_argument_has_help() {
        Cli::command().debug_assert();
        check_help(&Cli::command());
    }
}
