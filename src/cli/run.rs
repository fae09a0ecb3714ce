//! `run`: the daemon's life from start to exit, with its signals and service manager notices.

use std::{path::PathBuf, time::Duration};

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use super::Failure;
use crate::{
    config::{Config, ConfigError, Source},
    daemon::{self, Daemon, DaemonError},
    telemetry::Logs,
};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file [default: loopback, and state in the user's data directory]
    #[arg(long, short, value_name = "FILE", env = "MCX_CONFIG")]
    config: Option<PathBuf>,
    /// The state has been restored: give every stored hop and re-encrypted stream new SSRCs, and put every stored key in doubt. For one start only. A file named `restored` in the state folder does the same
    #[arg(long)]
    renew_ssrcs: bool,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let source = Source::read(args.config.as_deref())?;
    let config = Config::from_source(&source)?;
    let logs = Logs::start(&config.log);
    let network = &config.gateway.network;
    let advertised = if network.advertise.is_empty() {
        &network.bind
    } else {
        &network.advertise
    };
    let media: Vec<_> = advertised.iter().map(ToString::to_string).collect();
    let range = &network.ports.0.0;
    let ports = format!("{}-{}", range.start(), range.end());
    daemon::runtime()?.block_on(async {
        // Before anything slow, so that an early signal is handled and does not kill.
        let [hang_up, terminate, interrupt] = [SignalKind::hangup(), SignalKind::terminate(), SignalKind::interrupt()].map(signal);
        let (mut hang_up, mut terminate, mut interrupt) = (hang_up?, terminate?, interrupt?);
        // A limit on file size is then an error from the write, like a full disk.
        let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
        let daemon = Daemon::start(config, args.renew_ssrcs).await.map_err(|error| match error {
            DaemonError::Config(error) => source.locate(&error).into(),
            other => Failure::other(other),
        })?;
        drop(source);
        tracing::info!(api = %daemon.url(), media = %media.join(","), %ports, version = env!("CARGO_PKG_VERSION"), workers = daemon.gateway.stats().len(), "ready");
        notify(NotifyState::Ready);

        let mut watchdog = tokio::time::interval(sd_notify::watchdog_enabled().map_or(Duration::from_secs(3600), |period| period / 3));
        loop {
            tokio::select! {
                _ = hang_up.recv() => match reload(args, &daemon, &logs).await {
                    Ok(()) => tracing::info!("configuration reloaded"),
                    Err(error) => tracing::error!(%error, "reload refused; the old settings stay in force"),
                },
                _ = terminate.recv() => {
                    if daemon.gateway.drain_deadline().is_some() || daemon.gateway.drain("SIGTERM", None).await.is_err() {
                        break;
                    }
                    notify(NotifyState::Stopping);
                }
                _ = watchdog.tick() => if daemon.gateway.health().is_ok() {
                    notify(NotifyState::Watchdog);
                },
                _ = interrupt.recv() => break,
                () = daemon.gateway.drained() => break,
            }
        }
        notify(NotifyState::Stopping);
        daemon.stop().await;
        tracing::info!("stopped");
        Ok(())
    })
}

async fn reload(args: &Args, daemon: &Daemon, logs: &Logs) -> Result<(), ConfigError> {
    // It would put every setting back to its default, the API's token among them.
    let source = Source::read(args.config.as_deref())?.refuse_empty_file()?;
    let config = Config::from_source(&source)?;
    let log = config.log.clone();
    for setting in daemon
        .reload(config)
        .await
        .map_err(|error| source.locate(&error))?
    {
        tracing::warn!(setting, "this setting changes only with a restart");
    }
    logs.set_level(&log);
    Ok(())
}

/// Does nothing outside systemd.
fn notify(state: NotifyState) {
    let _ = sd_notify::notify(&[state]);
}
