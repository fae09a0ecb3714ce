//! Keeps the demo's gateway running, with traffic to watch on the status page.

use std::{io::Write, time::Duration};

use clap::{Args as _, FromArgMatches};
use serde_json::json;

use crate::{
    lab::{Error, LocalGateway, load},
    net,
};

pub fn play(gateway: &LocalGateway, time: Duration, out: &mut dyn Write) -> Result<(), Error> {
    let (url, token) = (gateway.client.url(), &gateway.token);
    gateway.client.put("/v1/keys/night-shift-gmk", &json!({"generate": true, "purpose": "gmk", "expires_at": net::now().wall.as_secs() + 8 * 3600}))?;
    writeln!(
        out,
        "\nThe status page is at {url}/#token={token}\nIt stays for {} s, or until Ctrl-C.",
        time.as_secs()
    )?;
    let flags = format!(
        "load --url {url} --token {token} --role controlling --calls 4 --members 5 --bad-rate 20 --duration {}",
        time.as_secs()
    );
    let parsed =
        load::Args::augment_args(clap::Command::new("load")).try_get_matches_from(flags.split(' '));
    load::run(
        &parsed
            .and_then(|flags| load::Args::from_arg_matches(&flags))
            .map_err(|error| Error::Input(error.to_string()))?,
        out,
    )
}
