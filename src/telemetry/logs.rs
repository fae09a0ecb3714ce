//! The daemon's log, on standard error.

use serde::Deserialize;
use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{
    Layer, Registry, filter::Targets, fmt, layer::SubscriberExt, reload, util::SubscriberInitExt,
};

/// When whoever reads the log falls this far behind, lines are lost rather than waited for.
const BUFFERED_LINES: usize = 16_384;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct LogSettings {
    pub level: Verbosity,
    pub format: Format,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verbosity {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// Writes out what is buffered when dropped.
pub(crate) struct Logs {
    filter: reload::Handle<Targets, Registry>,
    _writer: WorkerGuard,
}

impl Logs {
    pub(crate) fn start(settings: &LogSettings) -> Self {
        let (writer, guard) = NonBlockingBuilder::default()
            .buffered_lines_limit(BUFFERED_LINES)
            .finish(std::io::stderr());
        let (filter, handle) = reload::Layer::new(targets(settings.level));
        let lines = fmt::layer().with_writer(writer).with_ansi(false);
        let lines = match settings.format {
            Format::Text => lines.boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        // A program that embeds the gateway may have its own subscriber, which then stays.
        let _ = tracing_subscriber::registry()
            .with(filter)
            .with(lines)
            .try_init();
        Self {
            filter: handle,
            _writer: guard,
        }
    }

    pub(crate) fn set_level(&self, settings: &LogSettings) {
        let _ = self.filter.reload(targets(settings.level));
    }
}

/// Libraries stay at `warn`, because their debug lines may quote requests.
fn targets(verbosity: Verbosity) -> Targets {
    let level = match verbosity {
        Verbosity::Error => Level::ERROR,
        Verbosity::Warn => Level::WARN,
        Verbosity::Info => Level::INFO,
        Verbosity::Debug => Level::DEBUG,
    };
    Targets::new()
        .with_default(level.min(Level::WARN))
        .with_target("mcx_gateway", level)
        .with_target("audit", Level::INFO)
}
