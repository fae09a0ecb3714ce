//! The metrics of the ng listener. They exist only where `[ng]` is configured.

use std::time::Duration;

use metrics::{
    Counter, Gauge, Histogram, Recorder, counter, describe_counter, describe_gauge,
    describe_histogram, gauge, histogram, with_local_recorder,
};

use super::{Reply, Request, command::Action};

const REQUESTS: &str = "mcx_ng_requests_total";
const REPEATS: &str = "mcx_ng_repeats_total";
const UNANSWERED: &str = "mcx_ng_unanswered_total";
const CACHED: &str = "mcx_ng_cached_replies";
const SECONDS: &str = "mcx_ng_command_seconds";
const COMMANDS: [&str; 6] = ["ping", "offer", "answer", "delete", "query", "invalid"];
const RESULTS: [&str; 3] = ["ok", "error", "try_next"];

/// What a request is counted as, in the order of the labels.
#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    Ping,
    Offer,
    Answer,
    Delete,
    Query,
    /// It was refused before it came to any call.
    Invalid,
}

pub(super) struct Metrics {
    requests: [[Counter; RESULTS.len()]; COMMANDS.len()],
    seconds: Histogram,
    pub repeats: Counter,
    pub wrong_source: Counter,
    pub no_cookie: Counter,
    pub send_failed: Counter,
    pub cached: Gauge,
}

impl Kind {
    pub(super) fn of(request: &Request) -> Self {
        match request {
            Request::Ping => Self::Ping,
            Request::Command(command) => match command.action {
                Action::Offer(_) => Self::Offer,
                Action::Answer(_) => Self::Answer,
                Action::Delete { .. } => Self::Delete,
                Action::Query => Self::Query,
            },
        }
    }

    pub(super) fn label(self) -> &'static str {
        COMMANDS[self as usize]
    }
}

impl Metrics {
    pub(super) fn new(recorder: &dyn Recorder) -> Self {
        with_local_recorder(recorder, || {
            describe_counter!(
                REQUESTS,
                "ng requests that have been answered, without repeats."
            );
            describe_counter!(
                REPEATS,
                "ng requests that came again under the same cookie."
            );
            describe_counter!(UNANSWERED, "ng datagrams that got no reply.");
            describe_gauge!(CACHED, "ng replies that are kept for repeats.");
            describe_histogram!(SECONDS, "Time from an ng command's arrival to its reply.");
            Self {
                requests: COMMANDS.map(|command| {
                    RESULTS
                        .map(|result| counter!(REQUESTS, "command" => command, "result" => result))
                }),
                seconds: histogram!(SECONDS),
                repeats: counter!(REPEATS),
                wrong_source: counter!(UNANSWERED, "reason" => "wrong_source"),
                no_cookie: counter!(UNANSWERED, "reason" => "no_cookie"),
                send_failed: counter!(UNANSWERED, "reason" => "send_failed"),
                cached: gauge!(CACHED),
            }
        })
    }

    pub(super) fn count(&self, kind: Kind, reply: &Reply) {
        let [ok, error, try_next] = &self.requests[kind as usize];
        let counter = match reply {
            Reply::UnknownCall | Reply::Error(_) => error,
            Reply::TryNext { .. } => try_next,
            _ => ok,
        };
        counter.increment(1);
    }

    pub(super) fn time(&self, took: Duration) {
        self.seconds.record(took);
    }
}
