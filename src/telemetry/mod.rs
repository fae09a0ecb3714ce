//! Prometheus metrics and structured logs.

mod logs;
mod metrics;
mod process;

pub use logs::{LogSettings, Logs};

pub use self::metrics::{Metrics, MetricsSettings};
