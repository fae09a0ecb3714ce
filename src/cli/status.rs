//! `status`: what the status page shows, in a terminal.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::Failure;
use crate::{
    api::Door,
    client::{Client, Credentials},
    config::{Config, Source},
};

#[derive(clap::Args)]
pub struct Args {
    /// Show this call's hops
    call: Option<String>,
    /// Take the API's address and token file from this configuration
    #[arg(long, short, value_name = "FILE", env = "MCX_CONFIG")]
    config: Option<PathBuf>,
    /// The API [default: http://127.0.0.1:8470]
    #[arg(long)]
    url: Option<String>,
    #[command(flatten)]
    credentials: Credentials,
    /// Only calls whose name or group holds this
    #[arg(long, default_value = "", hide_default_value = true)]
    search: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(mut args: Args, out: &mut dyn Write) -> Result<(), Failure> {
    let mut url = "127.0.0.1:8470".to_owned();
    if args.config.is_some() {
        let Config { api, gateway, .. } =
            Config::from_source(&Source::read(args.config.as_deref())?)?;
        url = format!(
            "{}://{}",
            if api.tls_certificate.is_some() {
                "https"
            } else {
                "http"
            },
            api.listen.0
        );
        let generated = api
            .token
            .is_none()
            .then(|| Door::generated_token_path(&gateway.state.dir));
        args.credentials.token_file = args
            .credentials
            .token_file
            .or(api.read_token_file)
            .or(api.token_file)
            .or(generated);
    }
    let client = Client::new(args.url.as_ref().unwrap_or(&url), &args.credentials)
        .map_err(Failure::input)?;
    let (get, escaped) = (
        |path: String| client.get(&path).map_err(Failure::other),
        |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string(),
    );
    let mut shown = match &args.call {
        Some(call) => {
            json!({"call": get(format!("/v1/calls/{}", escaped(call)))?, "status": get(format!("/v1/calls/{}/status", escaped(call)))?})
        }
        None => get(format!("/v1/overview?search={}", escaped(&args.search)))?,
    };
    if let Some(fields) = shown.as_object_mut().filter(|_| args.call.is_none()) {
        let metrics = client
            .metrics()
            .map_err(Failure::other)?
            .into_iter()
            .filter(|(series, _)| series.starts_with("mcx_") && !series.contains("_bucket"));
        fields.insert(
            "metrics".into(),
            metrics
                .map(|(series, value)| (series, json!(value)))
                .collect(),
        );
    }
    Ok(match (args.json, args.call) {
        (true, _) => writeln!(out, "{shown:#}"),
        (false, Some(_)) => write_hops(&shown, out),
        (false, None) => write_overview(&shown, out),
    }?)
}

fn write_overview(overview: &Value, out: &mut dyn Write) -> io::Result<()> {
    let metrics = &overview["metrics"];
    let [calls, legs, keys] =
        ["mcx_calls", "mcx_legs", "mcx_keys"].map(|name| metrics[name].as_f64().unwrap_or(0.0));
    let faults = [
        ("mcx_healthy", 0.0, "; a worker has failed"),
        ("mcx_store_failing", 1.0, "; the store is failing"),
        ("mcx_draining", 1.0, "; draining"),
    ];
    let faults: String = faults
        .iter()
        .filter(|(name, value, _)| metrics[name] == *value)
        .map(|(.., text)| *text)
        .collect();
    writeln!(out, "{calls} calls, {legs} legs, {keys} keys{faults}")?;
    let rows = |list: &str, fields: &[&str]| -> Vec<Vec<String>> {
        let row = |item: &Value| {
            fields
                .iter()
                .map(|field| cell(item.pointer(&format!("/{field}")).unwrap_or(&Value::Null)))
                .collect()
        };
        overview[list]
            .as_array()
            .into_iter()
            .flatten()
            .map(row)
            .collect()
    };
    write_table(
        "CALL ROLE GROUP LEGS DECRYPTABLE TALKING WAITING",
        rows(
            "calls",
            &[
                "name",
                "role",
                "group",
                "legs",
                "decryptable",
                "floor/talkers",
                "floor/queue",
            ],
        ),
        out,
    )?;
    if !overview["next"].is_null() {
        writeln!(out, "and more; narrow them with --search")?;
    }
    write_table(
        "KEY PURPOSE STATE EXPIRES",
        rows("expiring_keys", &["name", "purpose", "state", "expires_at"]),
        out,
    )?;
    write_table(
        "BEARER TMGI SUBCHANNELS FREE",
        rows("bearers", &["name", "tmgi", "subchannels", "free"]),
        out,
    )?;
    let counted = metrics
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(series, count)| series.contains("_total") && **count != 0.0);
    write_table(
        "COUNTER TOTAL",
        counted
            .map(|(series, count)| vec![series.clone(), count.as_f64().unwrap_or(0.0).to_string()])
            .collect(),
        out,
    )
}

fn write_hops(shown: &Value, out: &mut dyn Write) -> io::Result<()> {
    let (mut rows, now) = (Vec::new(), crate::net::now().unix_millis().0);
    for (leg, hops) in shown["status"]["legs"].as_object().into_iter().flatten() {
        for (side, hop) in hops.as_object().into_iter().flatten() {
            let heard = json!(
                hop["last_packet_at_ms"]
                    .as_u64()
                    .map(|at| format!("{} s ago", now.saturating_sub(at) / 1000))
            );
            let (key, packets) = (
                &shown["call"]["legs"][leg][side]["floor_key"],
                &hop["packets"],
            );
            let counts = [
                "media_received",
                "media_sent",
                "floor_received",
                "floor_sent",
            ]
            .map(|name| &packets[name]);
            let (start, end) = (
                [&json!(leg), &json!(side), &hop["media"], key].map(cell),
                [
                    &hop["lost"],
                    &hop["jitter_ms"],
                    &heard,
                    &hop["drops"],
                    &hop["last_refused_mki"],
                ]
                .map(cell),
            );
            rows.push(
                start
                    .into_iter()
                    .chain(counts.map(cell))
                    .chain(end)
                    .collect(),
            );
        }
    }
    write_table(
        "LEG HOP ADDRESS KEY VOICE-IN VOICE-OUT FLOOR-IN FLOOR-OUT LOST JITTER-MS HEARD DROPS REFUSED-MKI",
        rows,
        out,
    )
}

/// Users' text cannot steer the terminal.
fn cell(value: &Value) -> String {
    let parts: Vec<_> = match value {
        Value::Null => Vec::new(),
        Value::String(text) => vec![text.escape_debug().to_string()],
        Value::Array(participants) => participants
            .iter()
            .map(|participant| cell(&participant["leg"]))
            .collect(),
        Value::Object(counts) => counts
            .iter()
            .map(|(name, count)| format!("{}={count}", name.escape_debug()))
            .collect(),
        Value::Number(number) if number.is_f64() => {
            vec![format!("{:.2}", number.as_f64().unwrap_or(0.0))]
        }
        other => vec![other.to_string()],
    };
    if parts.is_empty() {
        "-".into()
    } else {
        parts.join(",")
    }
}

fn write_table(heads: &str, mut rows: Vec<Vec<String>>, out: &mut dyn Write) -> io::Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    rows.insert(0, heads.split(' ').map(str::to_owned).collect());
    let widths: Vec<_> = (0..rows[0].len())
        .map(|column| {
            rows.iter()
                .map(|row| row[column].chars().count())
                .max()
                .unwrap_or(0)
                .min(300)
        })
        .collect();
    writeln!(out)?;
    rows.iter().try_for_each(|row| {
        writeln!(
            out,
            "{}",
            row.iter()
                .zip(&widths)
                .map(|(text, width)| format!("{text:width$}  "))
                .collect::<String>()
                .trim_end()
        )
    })
}
