//! The numbers behind the gauges and the status page.

use serde::Serialize;
use utoipa::ToSchema;

/// How much of everything there is.
#[derive(Clone, Debug, Default, Serialize, ToSchema)]
pub struct ResourceCounts {
    pub keys: usize,
    pub bearers: usize,
    pub calls: usize,
    pub legs: usize,
    pub ports_open: usize,
    pub ports_free: usize,
    pub subchannels: usize,
    pub subchannels_free: usize,
    /// Keys in use that have spent most of their SRTCP indexes.
    pub keys_near_index_limit: usize,
    /// The fewest SRTCP indexes left to any key in use.
    pub least_indexes_left: Option<u32>,
    /// The fewest seconds that any key's indexes last at its present rate.
    pub least_indexes_left_s: Option<u64>,
    /// Datagrams that the kernel dropped because a receive buffer was full.
    pub kernel_drops: u64,
    /// As granted by the kernel.
    pub receive_buffer_bytes: usize,
    pub send_buffer_bytes: usize,
    pub draining: bool,
    pub store_is_failing: bool,
}
