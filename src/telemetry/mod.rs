//! Prometheus metrics and structured logs.

mod logs;
mod metrics;
mod process;

pub(crate) use logs::{LogSettings, Logs};

pub(crate) use self::metrics::{Metrics, MetricsSettings};
