//! The result of a run, as a table or JSON.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use serde::Serialize;

use super::{
    Args,
    args::{Mode, Role},
    tally::{FloorTally, Percentiles, Tally},
};
use crate::lab::Error;

/// A generator that sends one packet in a hundred this late has not kept its pace.
const LATE_US: u64 = 20_000;

/// What counts as no loss, in the search for the highest rate.
const LOSSLESS_PERCENT: f64 = 0.01;
/// Calls are rightly silent for a moment between two talkers.
const LEAST_SHARE_SENT: f64 = 0.9;

type Samples = BTreeMap<String, f64>;

#[derive(Serialize)]
pub(super) struct Report {
    role: Role,
    mode: Mode,
    calls: usize,
    hops: usize,
    call_setups_per_s: f64,
    duration_s: f64,
    pub offered_rate: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    highest_lossless_rate: Option<u32>,
    pub voice: VoiceReport,
    floor: FloorReport,
    gateway: GatewayReport,
    generator: GeneratorReport,
    pub verdict: String,
}

#[derive(Serialize)]
pub(super) struct VoiceReport {
    sent: u64,
    sent_per_s: f64,
    expected: u64,
    received: u64,
    received_per_s: f64,
    lost: u64,
    pub loss_percent: f64,
    corrupt: u64,
    latency_us: Option<Percentiles>,
}

#[derive(Serialize)]
struct FloorReport {
    #[serde(flatten)]
    counts: FloorTally,
    unanswered: u64,
    time_to_grant_us: Option<Percentiles>,
}

/// From its metrics, so other traffic on the same gateway counts too.
#[derive(Serialize)]
struct GatewayReport {
    dropped: BTreeMap<String, u64>,
    kernel_drops: u64,
    /// These two are absent when the gateway shares the generator's process.
    cpu_s: Option<f64>,
    resident_bytes: Option<[f64; 2]>,
}

#[derive(Serialize)]
struct GeneratorReport {
    was_the_limit: bool,
    /// Of the thread that used most, as a share of a core.
    cpu_percent: f64,
    skipped: u64,
    own_drops: u64,
    bad_packets_sent: u64,
    lag_us: Option<Percentiles>,
}

impl Report {
    pub(super) fn new(
        args: &Args,
        offered_rate: u32,
        call_setups_per_s: f64,
        tally: &Tally,
        before: &Samples,
        after: &Samples,
    ) -> Self {
        let rise =
            |series: &str| after.get(series).unwrap_or(&0.0) - before.get(series).unwrap_or(&0.0);
        let reasons = after.keys().filter_map(|series| {
            Some((
                series
                    .strip_prefix("mcx_packets_dropped_total{reason=\"")?
                    .strip_suffix("\"}")?,
                rise(series) as u64,
            ))
        });
        let (seconds, lost, lag_us) = (
            tally.elapsed.as_secs_f64().max(1e-9),
            tally.expected.saturating_sub(tally.received),
            tally.lag.percentiles(),
        );
        let mut report = Self {
            role: args.role,
            mode: args.mode,
            calls: args.calls,
            hops: args.calls * args.hops_per_call(),
            call_setups_per_s: call_setups_per_s.round(),
            duration_s: seconds,
            offered_rate,
            highest_lossless_rate: None,
            voice: VoiceReport {
                sent: tally.sent,
                sent_per_s: (tally.sent as f64 / seconds).round(),
                expected: tally.expected,
                received: tally.received,
                received_per_s: (tally.received as f64 / seconds).round(),
                lost,
                loss_percent: 100.0 * lost as f64 / tally.expected.max(1) as f64,
                corrupt: tally.corrupt,
                latency_us: tally.latency.percentiles(),
            },
            floor: FloorReport {
                counts: tally.floor,
                unanswered: tally
                    .floor
                    .requests
                    .saturating_sub(tally.floor.granted + tally.floor.denied),
                time_to_grant_us: tally.time_to_grant.percentiles(),
            },
            gateway: GatewayReport {
                dropped: reasons
                    .filter(|(_, count)| *count > 0)
                    .map(|(reason, count)| (reason.to_owned(), count))
                    .collect(),
                kernel_drops: rise("mcx_kernel_drops_total") as u64,
                cpu_s: args.url.as_ref().map(|_| rise("process_cpu_seconds_total")),
                resident_bytes: args.url.as_ref().map(|_| {
                    [before, after].map(|samples| {
                        *samples.get("process_resident_memory_bytes").unwrap_or(&0.0)
                    })
                }),
            },
            generator: GeneratorReport {
                was_the_limit: false,
                cpu_percent: (100.0 * tally.cpu.as_secs_f64() / seconds).round(),
                skipped: tally.skipped,
                own_drops: tally.own_drops,
                bad_packets_sent: tally.bad_sent,
                lag_us,
            },
            verdict: String::new(),
        };
        report.generator.was_the_limit = !report.kept_rate() || tally.own_drops > 0;
        report.verdict = report.verdict();
        report
    }

    fn kept_pace(&self) -> bool {
        self.kept_rate() && self.generator.lag_us.is_none_or(|lag| lag.p99 < LATE_US)
    }

    fn kept_rate(&self) -> bool {
        self.generator.skipped * 100 <= self.voice.sent
    }

    /// Whether the gateway could go on at this rate. If not, the verdict says why.
    pub(super) fn judge_rate(&mut self, max_latency_ms: u32) -> bool {
        let p90_us = self.voice.latency_us.map_or(0, |latency| latency.p90);
        let is_late = p90_us > 1000 * u64::from(max_latency_ms);
        if is_late {
            self.verdict += &format!("; a tenth came {} ms late or more", p90_us / 1000);
        }
        if self.kept_rate() && !self.kept_pace() {
            self.generator.was_the_limit = true;
            self.verdict += "; the generator sent late, so this trial does not count";
        }
        let fell_silent = self.voice.sent_per_s < LEAST_SHARE_SENT * f64::from(self.offered_rate);
        if fell_silent && self.kept_pace() {
            self.verdict += "; calls stood silent for want of a grant";
        }
        self.voice.loss_percent < LOSSLESS_PERCENT && self.kept_pace() && !is_late && !fell_silent
    }

    /// `above` is the trial that failed next to this one.
    pub(super) fn into_highest_rate(mut self, above: Option<&Self>) -> Self {
        self.highest_lossless_rate = Some(self.offered_rate);
        self.generator.was_the_limit = above
            .is_some_and(|above| above.generator.was_the_limit && above.gateway.kernel_drops == 0);
        let above = above.map_or("no higher rate was tried".into(), |above| {
            format!("at {}, {}", above.offered_rate, above.verdict)
        });
        self.verdict = format!(
            "the highest rate without loss is {} packets/s; {above}",
            self.offered_rate
        );
        self
    }

    pub(super) fn judge(&self, max_loss: Option<f64>) -> Result<(), Error> {
        let fault = match max_loss {
            _ if self.voice.corrupt > 0 => {
                format!("{} packets came back that did not open", self.voice.corrupt)
            }
            _ if self.voice.received == 0 => {
                "no voice came back; can the gateway reach the address in --bind?".into()
            }
            Some(limit) if self.voice.loss_percent > limit => format!(
                "{:.4}% of the voice was lost, above --max-loss",
                self.voice.loss_percent
            ),
            _ => return Ok(()),
        };
        Err(Error::Unexpected(fault))
    }

    pub(super) fn write(&self, json: bool, out: &mut dyn Write) -> io::Result<()> {
        if json {
            return writeln!(out, "{}", serde_json::to_string_pretty(self)?);
        }
        let Self {
            voice,
            floor,
            gateway,
            generator,
            ..
        } = self;
        let FloorTally {
            requests,
            granted,
            denied,
            preempted,
            ..
        } = floor.counts;
        writeln!(
            out,
            "calls        {} with {} hops, set up at {}/s",
            self.calls, self.hops, self.call_setups_per_s
        )?;
        writeln!(
            out,
            "voice sent   {} in {:.1} s: {}/s of {}/s offered",
            voice.sent, self.duration_s, voice.sent_per_s, self.offered_rate
        )?;
        writeln!(
            out,
            "received     {} of {}: {}/s",
            voice.received, voice.expected, voice.received_per_s
        )?;
        writeln!(
            out,
            "lost         {} ({:.4}%)",
            voice.lost, voice.loss_percent
        )?;
        writeln!(
            out,
            "floor        {requests} requests: {granted} granted, {denied} denied, {} unanswered; {preempted} pre-emptions",
            floor.unanswered
        )?;
        let reasons: String = gateway
            .dropped
            .iter()
            .map(|(reason, count)| format!(", {count} {reason}"))
            .collect();
        writeln!(
            out,
            "gateway      dropped {} in the kernel{reasons}",
            gateway.kernel_drops
        )?;
        if let Some(cpu) = gateway.cpu_s {
            writeln!(
                out,
                "gateway CPU  {:.0}% of a core, {:.2} µs for each packet received",
                100.0 * cpu / self.duration_s,
                1e6 * cpu / voice.received.max(1) as f64
            )?;
        }
        writeln!(
            out,
            "generator    {}% of a core in its busiest thread",
            generator.cpu_percent
        )?;
        if generator.bad_packets_sent > 0 {
            writeln!(out, "bad packets  {} sent", generator.bad_packets_sent)?;
        }
        writeln!(
            out,
            "\n{:<20}{:>9}{:>9}{:>9}{:>9}{:>9}",
            "µs", "p50", "p90", "p99", "p99.9", "max"
        )?;
        for (name, times) in [
            ("voice latency", voice.latency_us),
            ("time to grant", floor.time_to_grant_us),
            ("generator's lag", generator.lag_us),
        ] {
            if let Some(Percentiles {
                p50,
                p90,
                p99,
                p999,
                max,
            }) = times
            {
                writeln!(out, "{name:<20}{p50:>9}{p90:>9}{p99:>9}{p999:>9}{max:>9}")?;
            }
        }
        writeln!(out, "\nResult: {}.", self.verdict)
    }

    fn verdict(&self) -> String {
        let (voice, own_drops) = (&self.voice, self.generator.own_drops);
        let mut findings = Vec::new();
        if !self.kept_rate() {
            findings.push(
                "the generator, not the gateway, could not keep the pace (try --threads)"
                    .to_owned(),
            );
        }
        if own_drops > 0 {
            findings.push(format!(
                "the generator's own sockets dropped {own_drops} packets"
            ));
        }
        findings.push(match voice.lost.saturating_sub(own_drops) {
            0 if voice.received > voice.expected => format!(
                "the gateway sent {} packets too many",
                voice.received - voice.expected
            ),
            0 => "no voice was lost in the gateway".into(),
            lost => format!("{lost} voice packets were lost in the gateway or on the way"),
        });
        findings.join("; ")
    }
}
