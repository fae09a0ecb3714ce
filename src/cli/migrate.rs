//! `migrate`: moves the embedded store into etcd.

use std::{io::Write, path::PathBuf};

use super::Failure;
use crate::{
    config::{Config, Source},
    control::{Error, StartError},
    telemetry::Logs,
};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The stopped gateway's configuration, with the [cluster] table added
    #[arg(long, short, value_name = "FILE", env = "MCX_CONFIG")]
    config: PathBuf,
}

pub(super) fn run(args: &Args, out: &mut dyn Write) -> Result<(), Failure> {
    let source = Source::read(Some(&args.config))?;
    let config = Config::from_source(&source)?;
    let _logs = Logs::start(&config.log);
    let missing = || {
        source.locate(&Error::invalid(
            "cluster",
            "there is no such table to migrate to",
        ))
    };
    let cluster = config.cluster.as_ref().ok_or_else(missing)?;
    let retired =
        crate::cluster::migrate(&config.gateway, cluster).map_err(|error| match error {
            StartError::Declared(error) => source.locate(&error).into(),
            other => Failure::other(other),
        })?;
    Ok(writeln!(
        out,
        "ok: the store is in etcd. Start the node {:?} within a minute to keep its calls. The old store is now {}",
        cluster.node,
        retired.display()
    )?)
}
