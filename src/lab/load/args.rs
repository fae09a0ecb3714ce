//! The flags of `load`.

use std::{net::IpAddr, time::Duration};

use clap::{ValueEnum, builder::RangedU64ValueParser};
use serde::Serialize;

use crate::{client::Credentials, keys::Service, lab::Error};

/// One packet every 20 ms.
const VOICE_RATE: u32 = 50;
/// With the default payload, about 1.8 Mbit/s.
const VIDEO_RATE: u32 = 200;
const MAX_HOPS: usize = 2_000_000;
const MAX_SECONDS: f64 = 7.0 * 86_400.0;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    /// Each call is one leg, relayed between a handset and a server
    Participating,
    /// The gateway arbitrates the floor and fans voice out
    Controlling,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    Verify,
    Opaque,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Clients {
    /// They choose their own SSRCs, and have no RTCP port
    Older,
    /// They negotiate mc_floor_ssrc, talk under the SSRC that they are given, and send a report
    /// from an RTCP port after each burst
    Release18,
    /// Every other call has each kind
    Mixed,
}

/// The values are the talking end's place in a participating call.
#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Direction {
    Uplink = 0,
    Downlink = 1,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A running gateway's API, like http://127.0.0.1:8470 [default: start a gateway of its own]
    #[arg(long, alias = "api", help_heading = "The gateway")]
    pub url: Option<String>,
    #[command(flatten, next_help_heading = "The gateway")]
    pub credentials: Credentials,
    /// The gateway's role in the calls
    #[arg(
        long,
        value_enum,
        default_value = "participating",
        help_heading = "The calls"
    )]
    pub role: Role,
    /// Whether the gateway authenticates voice
    #[arg(long, value_enum, default_value = "verify", help_heading = "The calls")]
    pub mode: Mode,
    /// How the simulated handsets and servers behave
    #[arg(long, value_enum, default_value = "older", help_heading = "The calls")]
    pub clients: Clients,
    /// Calls to set up
    #[arg(long, default_value = "100", value_parser = count(1, 1_000_000), help_heading = "The calls")]
    pub calls: usize,
    /// Calls that carry voice, while the others stay idle [default: all]
    #[arg(long, value_name = "CALLS", value_parser = count(1, 1_000_000), help_heading = "The calls")]
    talking: Option<usize>,
    /// Participating calls all talk one way, and share one server address [default: half each way,
    /// and servers spread like handsets]
    #[arg(long, value_enum, help_heading = "The calls")]
    pub direction: Option<Direction>,
    /// Members of each controlling call
    #[arg(long, default_value = "10", value_parser = count(2, 10_000), help_heading = "The calls")]
    pub members: usize,
    /// Members of a controlling call who ask for each free floor at once
    #[arg(long, default_value = "2", value_parser = count(1, 100), help_heading = "The traffic")]
    pub contenders: usize,
    /// In a controlling call, every Nth burst ends by an emergency pre-emption. 0 means none
    #[arg(
        long,
        default_value = "4",
        value_name = "N",
        help_heading = "The traffic"
    )]
    pub emergency_every: usize,
    /// Controlling calls have no floor control, and their first member talks throughout
    #[arg(long, help_heading = "The calls")]
    pub no_floor_control: bool,
    /// The calls are MCVideo calls, and the packets go on their video streams. The defaults become
    /// 200 packets a second for each call, and 1100 octets
    #[arg(long, conflicts_with = "emergency_every", help_heading = "The calls")]
    pub video: bool,
    /// Leave the calls and keys on the gateway afterwards
    #[arg(long, requires = "url", help_heading = "The gateway")]
    pub keep: bool,
    /// Voice packets a second, over all calls [default: 50 for each call]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100_000_000), help_heading = "The traffic")]
    rate: Option<u32>,
    /// Seconds to send for
    #[arg(long, default_value = "10", value_name = "SECONDS", value_parser = seconds, help_heading = "The traffic")]
    pub duration: Duration,
    /// Seconds that a talk burst lasts
    #[arg(long, default_value = "3", value_name = "SECONDS", value_parser = seconds, help_heading = "The traffic")]
    pub burst: Duration,
    /// Octets of voice in each packet
    #[arg(long, default_value = "64", default_value_if("video", "true", "1100"), value_parser = count(8, 1400), help_heading = "The traffic")]
    pub payload: usize,
    /// Junk, forged and replayed packets a second, sent beside the calls
    #[arg(
        long,
        default_value = "0",
        value_name = "RATE",
        help_heading = "The traffic"
    )]
    pub bad_rate: u32,
    /// Search for the highest rate with under 0.01% loss, in trials of --duration. A rate that
    /// fails is tried once more
    #[arg(long, help_heading = "The result")]
    pub find_max: bool,
    /// In that search, a rate is too high if a tenth of the voice is later than this, because
    /// buffers are filling and would overflow in a longer trial
    #[arg(
        long,
        default_value = "50",
        value_name = "MS",
        requires = "find_max",
        help_heading = "The result"
    )]
    pub max_latency: u32,
    /// Exit with 1 if more than this share of the voice is lost
    #[arg(long, value_name = "PERCENT", help_heading = "The result")]
    pub max_loss: Option<f64>,
    /// The address that the simulated handsets use
    #[arg(long, default_value = "127.0.0.1", help_heading = "The generator")]
    pub bind: IpAddr,
    /// Media sockets that the handsets of each thread share
    #[arg(long, default_value = "32", value_parser = count(1, 10_000), help_heading = "The generator")]
    pub sockets: usize,
    /// Threads that generate traffic
    #[arg(long, default_value = "1", value_parser = count(1, 256), help_heading = "The generator")]
    pub threads: usize,
    /// Packet workers of its own gateway
    #[arg(long, default_value = "1", conflicts_with = "url", value_parser = count(1, 256), help_heading = "The gateway")]
    workers: usize,
    /// Report as JSON
    #[arg(long, help_heading = "The result")]
    pub json: bool,
}

impl Args {
    pub(crate) fn is_release18(&self, call: usize) -> bool {
        self.clients == Clients::Release18 || (self.clients == Clients::Mixed && call % 2 == 1)
    }

    /// Of one thread: those for media, as many for RTCP if any client needs them, and one for
    /// floor control.
    pub(crate) fn socket_count(&self) -> usize {
        match self.clients {
            Clients::Older => self.sockets + 1,
            Clients::Release18 | Clients::Mixed => 2 * self.sockets + 1,
        }
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        if self.direction.is_some() && self.role == Role::Controlling {
            return Err(Error::Input(
                "--direction is for the participating role".into(),
            ));
        }
        if self.threads > self.talking() {
            return Err(Error::Input(
                "--threads must not exceed --calls or --talking".into(),
            ));
        }
        if self.calls * self.hops_per_call() > MAX_HOPS {
            return Err(Error::Input(format!(
                "--calls times --members must not exceed {MAX_HOPS}"
            )));
        }
        Ok(())
    }

    pub(super) fn talking(&self) -> usize {
        self.talking
            .map_or(self.calls, |talking| talking.min(self.calls))
    }

    pub(super) fn rate(&self) -> u32 {
        let per_call = if self.video { VIDEO_RATE } else { VOICE_RATE };
        self.rate.unwrap_or(self.talking() as u32 * per_call)
    }

    pub(super) fn service(&self) -> Service {
        if self.video {
            Service::Mcvideo
        } else {
            Service::Mcptt
        }
    }

    pub(super) fn hops_per_call(&self) -> usize {
        if self.role == Role::Controlling {
            self.members
        } else {
            2
        }
    }

    /// Its own gateway has no limits in the way of what was asked for.
    pub(super) fn own_settings(&self) -> String {
        let limits = format!(
            "max_calls = {MAX_HOPS}\nmax_legs = {MAX_HOPS}\nmax_keys = {}\ntalker_packets_per_s = 0\nrelay_packets_per_s = 0",
            2 * MAX_HOPS
        );
        format!(
            "[network]\nworkers = {}\nbind = \"{}\"\n[limits]\n{limits}",
            self.workers, self.bind
        )
    }
}

fn count(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}

fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text
        .strip_suffix('s')
        .unwrap_or(text)
        .parse()
        .ok()
        .filter(|seconds| (0.1..=MAX_SECONDS).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| format!("expected seconds, from 0.1 to {MAX_SECONDS}"))
}
