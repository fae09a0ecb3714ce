//! Keeps the demo's gateway running, with talk groups to watch on the status page.

use std::{
    io::Write,
    sync::atomic::Ordering::Relaxed,
    thread,
    time::{Duration, Instant},
};

use serde_json::json;

use super::chatter::{Fault, TICK, TalkGroup};
use crate::{
    lab::{Error, LocalGateway, load::watch_for_interrupt},
    net,
};

const GROUPS: [(&str, &[(&str, Fault)]); 4] = {
    use Fault::*;
    [
        (
            "ambulance",
            &[("control", Sound), ("medic-4", Sound), ("medic-9", Sound)],
        ),
        (
            "fire",
            &[
                ("command", Sound),
                ("engine-1", Sound),
                ("engine-2", StaleKey),
                ("ladder-7", WeakSignal),
                ("pump-3", WrongPort),
            ],
        ),
        (
            "police",
            &[
                ("dispatch", Sound),
                ("patrol-12", Sound),
                ("patrol-15", Sound),
                ("traffic-2", Sound),
            ],
        ),
        (
            "rail",
            &[
                ("driver", Sound),
                ("guard", WeakSignal),
                ("signaller", Sound),
            ],
        ),
    ]
};

pub(super) fn play(
    gateway: &LocalGateway,
    time: Duration,
    out: &mut dyn Write,
) -> Result<(), Error> {
    let (api, interrupted) = (&gateway.client, watch_for_interrupt()?);
    let expires_at = net::now().wall.as_secs() + 8 * 3600;
    api.put(
        "/v1/keys/night-shift-gmk",
        &json!({"generate": true, "purpose": "gmk", "expires_at": expires_at}),
    )?;
    let groups = GROUPS
        .iter()
        .map(|(name, members)| TalkGroup::new(api, name, members));
    let mut groups = groups.collect::<Result<Vec<_>, _>>()?;
    writeln!(
        out,
        "\nThe status page is at {}/#token={}&call=fire\n\
         In the call fire, engine-2 has a stale group key, pump-3 sends from a wrong port, and ladder-7 loses packets.\n\
         It stays for {} s, or until Ctrl-C.",
        api.url(),
        gateway.token,
        time.as_secs()
    )?;
    out.flush()?;
    let (mut due, end) = (Instant::now(), Instant::now() + time);
    while due < end && !interrupted.load(Relaxed) {
        groups.iter_mut().try_for_each(TalkGroup::tick)?;
        // After a stall the missed ticks are skipped, not sent in a rush.
        due = (due + TICK).max(Instant::now());
        thread::sleep(due.saturating_duration_since(Instant::now()));
    }
    Ok(())
}
