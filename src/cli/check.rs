//! `check`: validates a configuration file.

use std::{io::Write, path::PathBuf};

use super::Failure;
use crate::config::{Config, Source};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The file to check. Nothing is bound or stored
    #[arg(long, short, value_name = "FILE", env = "MCX_CONFIG")]
    config: PathBuf,
}

pub(super) fn run(args: &Args, out: &mut dyn Write) -> Result<(), Failure> {
    let source = Source::read(Some(&args.config))?;
    let config = Config::from_source(&source)?;
    config.rehearse().map_err(|error| source.locate(&error))?;
    let declared = &config.declared;
    let (keys, bearers, calls) = (
        declared.keys.len(),
        declared.bearers.len(),
        declared.calls.len(),
    );
    Ok(writeln!(
        out,
        "ok: API on {}, keys: {keys}, bearers: {bearers}, calls: {calls}",
        config.api.listen.0
    )?)
}
