//! The metrics of key transport. They exist only where `[mikey]` is configured.

use metrics::{
    Counter, Gauge, Recorder, counter, describe_counter, describe_gauge, gauge, with_local_recorder,
};

const RECEIVED: &str = "mcx_mikey_received_total";
const SENT: &str = "mcx_mikey_sent_total";
const QUEUE_DEPTH: &str = "mcx_mikey_queue_depth";
const KMS_REQUESTS: &str = "mcx_kms_requests_total";

pub(super) struct Metrics {
    pub accepted: Counter,
    pub redirected: Counter,
    pub refused: Counter,
    pub deferred: Counter,
    pub sent: Counter,
    pub kms_answered: Counter,
    pub kms_failed: Counter,
    pub queue_depth: Gauge,
}

impl Metrics {
    pub(super) fn new(recorder: &dyn Recorder) -> Self {
        with_local_recorder(recorder, || {
            describe_counter!(RECEIVED, "I_MESSAGEs handed to the gateway.");
            describe_counter!(SENT, "I_MESSAGEs made.");
            describe_gauge!(QUEUE_DEPTH, "Places taken in the queue for pairings.");
            describe_counter!(KMS_REQUESTS, "Requests to a KMS.");
            Self {
                accepted: counter!(RECEIVED, "outcome" => "accepted"),
                redirected: counter!(RECEIVED, "outcome" => "redirected"),
                refused: counter!(RECEIVED, "outcome" => "refused"),
                deferred: counter!(RECEIVED, "outcome" => "deferred"),
                sent: counter!(SENT),
                kms_answered: counter!(KMS_REQUESTS, "outcome" => "answered"),
                kms_failed: counter!(KMS_REQUESTS, "outcome" => "failed"),
                queue_depth: gauge!(QUEUE_DEPTH),
            }
        })
    }
}
