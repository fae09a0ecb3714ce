//! The metrics. Workers count in their own memory, and a scrape adds it up. The set of series is
//! fixed: no label holds a call, user or key.

use std::{net::SocketAddr, time::Duration};

use metrics::{
    Recorder, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
    with_local_recorder,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use serde::Deserialize;

use super::process;
use crate::{
    cluster::store::Cluster,
    control::{Gateway, GrantObserver, ResourceCounts, spec::Parsed},
    floor::server::{DenyCause, RevokeCause},
    media::{Counter, DropReason, PacketKind, Stats},
    srtp::SrtcpIndex,
};

const GRANT_SECONDS: &str = "mcx_floor_grant_seconds";
const GRANT_BUCKETS: [f64; 15] = [
    50e-6, 100e-6, 250e-6, 500e-6, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.1, 0.3, 1.0, 5.0, 30.0,
    120.0,
];
/// If the control thread waits for the disk, the gauges keep their last values.
const COUNTS_TIMEOUT: Duration = Duration::from_secs(2);
/// Stands for any longer time too, so that the gauge is always a finite number.
const TEN_YEARS: Duration = Duration::from_secs(10 * 365 * 86_400);

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct MetricsSettings {
    /// A listener for `/metrics` and the health checks alone.
    pub listen: Option<Parsed<SocketAddr>>,
}

pub(crate) struct Metrics {
    recorder: PrometheusRecorder,
    /// Scrapes need no token, so they take turns at the control thread.
    scraping: tokio::sync::Mutex<()>,
}

impl Default for Metrics {
    fn default() -> Self {
        process::note_start();
        let builder = PrometheusBuilder::new()
            .set_buckets(&GRANT_BUCKETS)
            .unwrap_or_default();
        Self {
            recorder: builder.build_recorder(),
            scraping: tokio::sync::Mutex::default(),
        }
    }
}

impl Metrics {
    /// The recorder, for a part of the gateway that keeps series of its own.
    pub(crate) fn recorder(&self) -> &(dyn Recorder + Sync) {
        &self.recorder
    }

    pub(crate) fn grant_observer(&self) -> GrantObserver {
        let series = with_local_recorder(&self.recorder, || {
            describe_histogram!(
                GRANT_SECONDS,
                "Time from the arrival of a floor request to its grant."
            );
            ["false", "true"].map(|queued| histogram!(GRANT_SECONDS, "queued" => queued))
        });
        Box::new(move |waited, queued| series[usize::from(queued)].record(waited))
    }

    /// Folds samples into their buckets, so that a gateway which nobody scrapes does not grow.
    pub(crate) fn maintain(&self) {
        self.recorder.handle().run_upkeep();
    }

    pub(crate) async fn render(
        &self,
        gateway: &Gateway,
        cluster: Option<&Cluster>,
        provisioned: Option<bool>,
    ) -> String {
        let counts = tokio::time::timeout(COUNTS_TIMEOUT, async {
            let _turn = self.scraping.lock().await;
            gateway.resource_counts().await
        });
        let counts = counts.await.ok().and_then(Result::ok);
        with_local_recorder(&self.recorder, || {
            record_workers(gateway);
            if let Some(provisioned) = provisioned {
                set_gauge(
                    "mcx_mikey_provisioned",
                    "1 while every identity has a key set for this period.",
                    provisioned.into(),
                );
            }
            if let Some(cluster) = cluster {
                record_cluster(cluster);
            }
            if let Some(counts) = &counts {
                record_resource_counts(counts);
                record_kernel_drops(counts, gateway);
            }
        });
        self.recorder.handle().render() + &process::render()
    }
}

fn set_gauge(name: &'static str, help: &'static str, value: f64) {
    describe_gauge!(name, help);
    gauge!(name).set(value);
}

fn set_counter(name: &'static str, help: &'static str, value: u64) {
    describe_counter!(name, help);
    counter!(name).absolute(value);
}

fn record_cluster(cluster: &Cluster) {
    let space_use = cluster.space_use();
    let space = space_use.space;
    set_gauge(
        "mcx_cluster_nodes",
        "Living nodes, as far as this one knows.",
        cluster.view().nodes().len() as f64,
    );
    set_gauge(
        "mcx_etcd_used_bytes",
        "Space in use in the fullest etcd member. 0 if it is not known.",
        space.map_or(0, |space| space.used) as f64,
    );
    set_gauge(
        "mcx_etcd_quota_bytes",
        "That member's quota. 0 if it has none, or it is not known.",
        space.and_then(|space| space.quota).unwrap_or(0) as f64,
    );
    set_gauge(
        "mcx_checkpoints_paused",
        "1 while checkpoints are held back because etcd is nearly full.",
        space_use.pauses_checkpoints.into(),
    );
    set_gauge(
        "mcx_calls_waiting",
        "Calls that this node holds and cannot serve.",
        cluster.waiting_call_count() as f64,
    );
}

fn record_workers(gateway: &Gateway) {
    let sum = |counter: &dyn Fn(&Stats) -> &Counter| {
        gateway
            .stats()
            .iter()
            .map(|stats| counter(stats).get())
            .sum::<u64>()
    };
    macro_rules! family {
        ($name:literal, $help:literal, $label:literal, $values:expr, $counter:ident) => {
            describe_counter!($name, $help);
            for value in $values {
                counter!($name, $label => value.label()).absolute(sum(&|stats| stats.$counter(value)));
            }
        };
    }
    let inbound = [PacketKind::Media, PacketKind::Rtcp, PacketKind::Other];
    let outbound = PacketKind::ALL;
    let unsent = [
        DropReason::KeyInactive,
        DropReason::NoIndex,
        DropReason::TooLarge,
        DropReason::SendFailed,
        DropReason::Replayed,
        DropReason::TooOld,
        DropReason::WrongTalker,
        DropReason::NoAddress,
        DropReason::SsrcConflict,
    ];
    family!(
        "mcx_packets_received_total",
        "Datagrams read from the sockets.",
        "stream",
        inbound,
        received
    );
    family!(
        "mcx_packets_sent_total",
        "Datagrams handed to the kernel.",
        "stream",
        outbound,
        sent
    );
    family!(
        "mcx_packets_dropped_total",
        "Datagrams that came in and were refused.",
        "reason",
        DropReason::ALL,
        dropped
    );
    family!(
        "mcx_packets_unsent_total",
        "Datagrams that were due to go out and did not.",
        "reason",
        unsent,
        unsent
    );
    family!(
        "mcx_floor_denials_total",
        "Floor requests denied.",
        "cause",
        DenyCause::ALL,
        denied
    );
    family!(
        "mcx_floor_revocations_total",
        "Floors revoked.",
        "cause",
        RevokeCause::ALL,
        revoked
    );
    set_counter(
        "mcx_keepalives_total",
        "Datagrams that only hold a NAT binding open: empty, STUN, or RTP without a payload.",
        sum(&|stats| &stats.keepalives),
    );
    set_counter(
        "mcx_send_buffer_overflows_total",
        "Times that a port's send buffer was full, and the port went on with another.",
        sum(&|stats| &stats.overflows),
    );
    set_counter(
        "mcx_xdp_packets_received_total",
        "Those of the datagrams read that came through AF_XDP.",
        sum(&|stats| &stats.xdp.received),
    );
    set_counter(
        "mcx_xdp_packets_sent_total",
        "Those of the datagrams sent that went through AF_XDP.",
        sum(&|stats| &stats.xdp.sent),
    );
    set_counter(
        "mcx_xdp_packets_damaged_total",
        "Frames that came through AF_XDP with a wrong length or checksum.",
        sum(&|stats| &stats.xdp.damaged),
    );
    set_gauge(
        "mcx_xdp_queues",
        "Queues of network devices that are served through AF_XDP.",
        sum(&|stats| &stats.xdp.queues) as f64,
    );
    set_counter(
        "mcx_floor_grants_total",
        "Floors granted.",
        sum(&|stats| &stats.granted),
    );
    set_counter(
        "mcx_events_lost_total",
        "Events that found the workers' queue full.",
        sum(&|stats| &stats.events_lost),
    );
    set_gauge(
        "mcx_floor_queue_depth",
        "Floor requests waiting, over all calls.",
        sum(&|stats| &stats.queue_depth) as f64,
    );
    set_gauge(
        "mcx_workers",
        "Packet workers.",
        gateway.stats().len() as f64,
    );
    set_gauge(
        "mcx_healthy",
        "1 while every worker responds.",
        gateway.health().is_ok().into(),
    );
    describe_gauge!("mcx_build_info", "The running version.");
    gauge!("mcx_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
}

fn record_resource_counts(counts: &ResourceCounts) {
    let gauges = [
        ("mcx_keys", "Keys held.", counts.keys),
        ("mcx_bearers", "MBMS bearers.", counts.bearers),
        ("mcx_calls", "Calls.", counts.calls),
        ("mcx_legs", "Legs, over all calls.", counts.legs),
        ("mcx_ports_open", "UDP ports in use.", counts.ports_open),
        (
            "mcx_ports_free",
            "Ports of the range that the gateway has not opened.",
            counts.ports_free,
        ),
        (
            "mcx_mbms_subchannels",
            "Subchannels, over all bearers.",
            counts.subchannels,
        ),
        (
            "mcx_mbms_subchannels_free",
            "Subchannels that no call is on.",
            counts.subchannels_free,
        ),
        (
            "mcx_keys_near_index_limit",
            "Keys in use that have spent most of their SRTCP indexes.",
            counts.keys_near_index_limit,
        ),
        (
            "mcx_socket_receive_buffer_bytes",
            "Each socket's receive buffer, as granted.",
            counts.receive_buffer_bytes,
        ),
        (
            "mcx_socket_send_buffer_bytes",
            "Each socket's send buffer, as granted.",
            counts.send_buffer_bytes,
        ),
        (
            "mcx_draining",
            "1 while the gateway takes no new calls.",
            counts.draining.into(),
        ),
        (
            "mcx_store_failing",
            "1 while the store cannot be written.",
            counts.store_is_failing.into(),
        ),
    ];
    gauges
        .into_iter()
        .for_each(|(name, help, value)| set_gauge(name, help, value as f64));
    set_gauge(
        "mcx_key_indexes_left",
        "The fewest SRTCP indexes left to any key in use.",
        counts
            .least_indexes_left
            .unwrap_or(SrtcpIndex::COUNT)
            .into(),
    );
    let longest = TEN_YEARS.as_secs();
    set_gauge(
        "mcx_key_indexes_left_seconds",
        "The least time that any key's SRTCP indexes last at its present rate.",
        counts.least_indexes_left_s.unwrap_or(longest).min(longest) as f64,
    );
}

fn record_kernel_drops(counts: &ResourceCounts, gateway: &Gateway) {
    let workers = gateway.stats().iter();
    let at_rings: u64 = workers.map(|stats| stats.xdp.kernel_drops.get()).sum();
    set_counter(
        "mcx_kernel_drops_total",
        "Datagrams that the kernel dropped at a full receive buffer.",
        counts.kernel_drops + at_rings,
    );
}
