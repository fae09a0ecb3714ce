//! Finds the size of a member's database in its Prometheus metrics.

use crate::cluster::etcd::Space;

const USED: &str = "etcd_mvcc_db_total_size_in_use_in_bytes";
const QUOTA: &str = "etcd_server_quota_backend_bytes";

/// `None` if `text` is not the metrics of an etcd member.
pub(super) fn space(text: &str) -> Option<Space> {
    let quota = gauge(text, QUOTA)?;
    Some(Space {
        used: gauge(text, USED)? as u64,
        // A negative quota turns it off.
        quota: (quota >= 1.0).then_some(quota as u64),
    })
}

fn gauge(text: &str, name: &str) -> Option<f64> {
    let mut samples = text.lines().filter_map(|line| line.split_once(' '));
    let (_, value) = samples.find(|(series, _)| *series == name)?;
    value.parse().ok()
}
