//! `status`: what the status page shows, in a terminal.

mod table;

use std::io::{self, Write};

use serde_json::{Value, json};
use table::{Column, cell, write_table};

use super::{
    Failure,
    gateway::{Access, GatewayArgs},
};
use crate::client::{Client, ClientError, escaped, reason_in};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Show this call's hops
    call: Option<String>,
    /// Only calls, or legs, whose name, group or user holds this
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "",
        hide_default_value = true
    )]
    search: String,
    /// Show every call or leg, not only the first 50
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    gateway: GatewayArgs,
}

const CALLS: &[Column] = &[
    ("CALL", "/name"),
    ("ROLE", "/role"),
    ("GROUP", "/group"),
    ("LEGS", "/legs"),
    ("MEDIA", "/media_mode"),
    ("DECRYPTABLE", "/decryptable"),
    ("TALKING", "/floor/talkers"),
    ("WAITING", "/floor/queue"),
];
const KEYS: &[Column] = &[
    ("KEY", "/name"),
    ("PURPOSE", "/purpose"),
    ("STATE", "/state"),
    ("EXPIRES", "/expires_at"),
];
const BEARERS: &[Column] = &[
    ("BEARER", "/name"),
    ("TMGI", "/tmgi"),
    ("SUBCHANNELS", "/subchannels"),
    ("FREE", "/free"),
];
const HOPS: &[Column] = &[
    ("LEG", "/leg"),
    ("HOP", "/hop"),
    ("ADDRESS", "/media"),
    ("KEY", "/floor_key"),
    ("VOICE-IN", "/packets/media_received"),
    ("VOICE-OUT", "/packets/media_sent"),
    ("FLOOR-IN", "/packets/floor_received"),
    ("FLOOR-OUT", "/packets/floor_sent"),
    ("LOST", "/lost"),
    ("JITTER-MS", "/jitter_ms"),
    ("HEARD", "/heard"),
];
const ADDRESSES: &[Column] = &[
    ("LEG", "/leg"),
    ("HOP", "/hop"),
    ("GATEWAY-MEDIA", "/local/media"),
    ("GATEWAY-RTCP", "/local/rtcp"),
    ("GATEWAY-FLOOR", "/local/floor"),
    ("FAR-RTCP", "/rtcp"),
    ("FAR-FLOOR", "/floor"),
    ("USER", "/user"),
];
const REFUSALS: &[Column] = &[
    ("LEG", "/leg"),
    ("HOP", "/hop"),
    ("DROPS", "/drops"),
    ("REFUSED-MKI", "/last_refused_mki"),
    ("WRONG-SOURCE", "/last_wrong_source"),
];
/// A gauge, the value that is a fault, and its words.
const FAULTS: [(&str, f64, &str); 3] = [
    ("mcx_healthy", 0.0, "a worker has failed"),
    ("mcx_store_failing", 1.0, "the store is failing"),
    ("mcx_draining", 1.0, "draining"),
];

pub(super) fn run(args: Args, out: &mut dyn Write) -> Result<(), Failure> {
    let client = args.gateway.client(Access::Read)?;
    let shown = fetch(&client, &args).map_err(|error| match error {
        ClientError::Refused { problem, .. } if problem["detail"].is_string() => {
            Failure::other(reason_in(&problem))
        }
        other => Failure::other(other),
    })?;
    Ok(match (args.json, args.call) {
        (true, _) => writeln!(out, "{shown:#}"),
        (false, Some(_)) => write_hops(shown, out),
        (false, None) => write_overview(&shown, out),
    }?)
}

fn fetch(client: &Client, args: &Args) -> Result<Value, ClientError> {
    let (route, list) = match &args.call {
        Some(call) => (format!("/v1/calls/{}/hops", escaped(call)), "items"),
        None => ("/v1/overview".to_owned(), "calls"),
    };
    let page = |after: &str| {
        let page = client.get(&format!(
            "{route}?search={}&after={}",
            escaped(&args.search),
            escaped(after)
        ))?;
        if page.get(list).is_some_and(Value::is_array) {
            Ok(page)
        } else {
            Err(ClientError::Setup(format!(
                "what answers at {} is not a gateway's API",
                client.url()
            )))
        }
    };
    let mut shown = page("")?;
    while let Some(after) = shown["next"].as_str().filter(|_| args.all) {
        let mut more = page(after)?;
        shown["next"] = more["next"].take();
        if let (Value::Array(rows), Value::Array(more)) = (&mut shown[list], &mut more[list]) {
            rows.append(more);
        }
    }
    if args.call.is_none() {
        let mut metrics = client.metrics()?;
        metrics.retain(|series, _| series.starts_with("mcx_") && !series.contains("_bucket"));
        shown["metrics"] = json!(metrics);
    }
    Ok(shown)
}

fn write_overview(overview: &Value, out: &mut dyn Write) -> io::Result<()> {
    let metrics = &overview["metrics"];
    let [calls, legs, keys] =
        ["mcx_calls", "mcx_legs", "mcx_keys"].map(|name| cell(&metrics[name]));
    write!(out, "calls: {calls}, legs: {legs}, keys: {keys}")?;
    for (.., words) in FAULTS
        .iter()
        .filter(|(name, fault, _)| metrics[name] == *fault)
    {
        write!(out, "; {words}")?;
    }
    writeln!(out)?;
    write_table(CALLS, list(&overview["calls"]), out)?;
    write_more(overview, out)?;
    for (columns, rows, count) in [
        (KEYS, "expiring_keys", "expiring_key_count"),
        (BEARERS, "bearers", "bearer_count"),
    ] {
        let rows = list(&overview[rows]);
        write_table(columns, rows, out)?;
        if overview[count] != rows.len() {
            writeln!(out, "{} of {}", rows.len(), cell(&overview[count]))?;
        }
    }
    let counters: Vec<_> = (metrics.as_object().into_iter().flatten())
        .filter(|(series, count)| series.contains("_total") && **count != 0.0)
        .map(|counter| json!(counter))
        .collect();
    write_table(&[("COUNTER", "/0"), ("TOTAL", "/1")], &counters, out)
}

fn write_hops(mut page: Value, out: &mut dyn Write) -> io::Result<()> {
    let now = crate::net::now().unix_millis().0;
    let hops = page["items"].as_array_mut().into_iter().flatten();
    for hop in hops.filter(|hop| hop.is_object()) {
        hop["heard"] = json!(match hop["last_packet_at_ms"].as_u64() {
            Some(at) => format!("{} s ago", now.saturating_sub(at) / 1000),
            None => "never".into(),
        });
    }
    let hops = list(&page["items"]);
    if hops.is_empty() {
        return writeln!(out, "no legs");
    }
    write_table(HOPS, hops, out)?;
    write_more(&page, out)?;
    write_table(ADDRESSES, hops, out)?;
    write_table(
        REFUSALS,
        hops.iter().filter(|hop| hop["packets"]["dropped"] != 0),
        out,
    )?;
    hops.iter().try_for_each(|hop| write_warnings(hop, out))
}

fn write_warnings(hop: &Value, out: &mut dyn Write) -> io::Result<()> {
    let cut_off = (hop["cut_off"] == true).then_some("cut off, because it has no usable key");
    let details = list(&hop["warnings"]).iter();
    let details = details.filter_map(|warning| warning["detail"].as_str());
    let side = hop["hop"].as_str().unwrap_or_default().escape_debug();
    for detail in cut_off.into_iter().chain(details) {
        writeln!(out, "{} {side}: {}", hop["leg"], detail.escape_debug())?;
    }
    if let Some(cause) = hop["last_send_failure"].as_str() {
        let count = &hop["packets"]["send_failed"];
        let cause = cause.escape_debug();
        writeln!(
            out,
            "{} {side}: {count} packets could not be sent; last cause: {cause}",
            hop["leg"]
        )?;
    }
    Ok(())
}

fn write_more(page: &Value, out: &mut dyn Write) -> io::Result<()> {
    if page["next"].is_null() {
        return Ok(());
    }
    writeln!(out, "and more; use --search or --all")
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
