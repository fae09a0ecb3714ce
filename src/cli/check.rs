//! `check`: validates a configuration file.

use std::{io::Write, path::PathBuf};

use super::{Failure, warn};
use crate::{
    api::{AccessPolicy, Token},
    config::{Config, Source},
};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The file to check. Nothing is bound or stored
    #[arg(value_name = "FILE", required_unless_present = "config")]
    file: Option<PathBuf>,
    /// The same, as `run` takes it
    #[arg(long, short, value_name = "FILE", env = "MCX_CONFIG")]
    config: Option<PathBuf>,
}

pub(super) fn run(args: &Args, out: &mut dyn Write) -> Result<(), Failure> {
    let source = Source::read(args.file.as_deref().or(args.config.as_deref()))?;
    let config = Config::from_source(&source)?;
    config.rehearse().map_err(|error| source.locate(&error))?;
    let access = AccessPolicy::new(&config.api).map_err(Failure::input)?;
    for setting in access.short_tokens() {
        warn(format_args!("{setting} {}", Token::ADVICE));
    }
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
