//! The standard `process_` metrics. They are written here because CPU time is a fractional
//! counter, which the recorder lacks.

use std::{fs, sync::LazyLock, time::SystemTime};

use rustix::process::{Resource, getrlimit};

/// `USER_HZ`, which is fixed in the kernel's interface.
const TICKS_PER_SECOND: f64 = 100.0;

static STARTED: LazyLock<f64> = LazyLock::new(|| {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs() as f64
});

pub(super) fn note_start() {
    LazyLock::force(&STARTED);
}

/// Leaves out what `/proc` does not give.
pub(super) fn render() -> String {
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // Numbered as in proc(5). The second field is the command's name, which may hold spaces.
    let field = |number: usize| {
        stat.rsplit_once(") ")?
            .1
            .split(' ')
            .nth(number - 3)?
            .parse::<f64>()
            .ok()
    };
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let resident = status.lines().find_map(|line| {
        line.strip_prefix("VmRSS:")?
            .split_whitespace()
            .next()?
            .parse::<f64>()
            .ok()
    });
    let cpu = field(14)
        .zip(field(15))
        .map(|(user, system)| (user + system) / TICKS_PER_SECOND);
    let descriptors = fs::read_dir("/proc/self/fd")
        .ok()
        .map(|entries| entries.count() as f64);
    let series = [
        (
            "cpu_seconds_total",
            "counter",
            "User and system CPU time.",
            cpu,
        ),
        (
            "resident_memory_bytes",
            "gauge",
            "Resident memory.",
            resident.map(|kib| kib * 1024.0),
        ),
        (
            "virtual_memory_bytes",
            "gauge",
            "Virtual memory.",
            field(23),
        ),
        ("threads", "gauge", "Threads.", field(20)),
        ("open_fds", "gauge", "Open file descriptors.", descriptors),
        (
            "max_fds",
            "gauge",
            "The limit on open file descriptors.",
            getrlimit(Resource::Nofile)
                .current
                .map(|limit| limit as f64),
        ),
        (
            "start_time_seconds",
            "gauge",
            "Start time, since 1970.",
            Some(*STARTED),
        ),
    ];
    let lines = |(name, kind, help, value): (&str, &str, &str, Option<f64>)| {
        Some(format!(
            "# HELP process_{name} {help}\n# TYPE process_{name} {kind}\nprocess_{name} {}\n\n",
            value?
        ))
    };
    series.into_iter().filter_map(lines).collect()
}
