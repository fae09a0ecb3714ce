//! The handset's keys and its leg, which it puts through the API and takes away again.

use std::{net::IpAddr, path::Path};

use serde_json::{Value, json};

use super::Args;
use crate::{
    client::{Client, ClientError, escaped},
    config::read_keys,
    keys::{Key, KeyId, Purpose, Secret},
    lab::{Error, NamedKey, Station},
};

/// A handset that is killed leaves its leg behind. Its call then ends after this long.
const IDLE_TIMEOUT_S: u32 = 60;

/// A leg in a controlling call. It is deleted on drop, with the keys that were put for it.
pub(super) struct Membership<'a> {
    api: &'a Client,
    /// What has been put, in that order.
    paths: Vec<String>,
}

/// What a member has once it has joined.
pub(super) struct Joined {
    pub station: Station,
    pub gmk: NamedKey,
    pub user: String,
}

impl<'a> Membership<'a> {
    pub(super) fn new(api: &'a Client) -> Self {
        Self {
            api,
            paths: Vec::new(),
        }
    }

    pub(super) fn join(&mut self, args: &Args, ip: IpAddr) -> Result<Joined, Error> {
        let call_path = format!("/v1/calls/{}", escaped(&args.call));
        let gmk = match self.api.get(&call_path) {
            Ok(call) => self.key_of(&call, args)?,
            Err(ClientError::Refused { status: 404, .. }) => self.create(&call_path, args)?,
            Err(error) => return Err(error.into()),
        };
        // A new leg has a new SSRC for its voice, and so no nonce of an earlier run comes again.
        let name = format!("handset-{:08x}", rand::random::<u32>());
        let user = if args.user.contains(':') {
            args.user.clone()
        } else {
            format!("sip:{}@example.org", args.user)
        };
        let csk = NamedKey::generate(format!("{name}-csk"), Purpose::Csk);
        let mut document = csk.document();
        document["user"] = json!(user);
        self.api.put(&csk.path(), &document)?;
        self.paths.push(csk.path());

        let mut station = Station::on(ip, &csk)?;
        station.upgrade()?;
        let peer = json!({"sdp": offer(&station, args.priority), "floor_key": csk.name, "nat": true, "interface": args.interface});
        let leg_path = format!("{call_path}/legs/{name}");
        let leg = self
            .api
            .put(&leg_path, &json!({"user": user, "peer": peer}))?;
        self.paths.push(leg_path);
        station.connect(&leg["peer"])?;
        Ok(Joined { station, gmk, user })
    }

    /// Makes the call. Another handset may be doing the same.
    fn create(&mut self, path: &str, args: &Args) -> Result<NamedKey, Error> {
        let mut gmk = self.shared_key(&args.call);
        if let Some(file) = &args.keys {
            gmk.key = gmk_in(file, &[])?.key;
        }
        let call = json!({
            "role": "controlling", "group": format!("sip:{}@example.org", escaped(&args.call)),
            "media": {"mode": "verify", "keys": [gmk.name]},
            "ends_with_last_leg": true, "idle_timeout_s": IDLE_TIMEOUT_S,
        });
        self.api.put(&key_path(&gmk), &gmk.document())?;
        self.paths.push(key_path(&gmk));
        match self.api.create(path, &call) {
            Ok(_) | Err(ClientError::Refused { status: 412, .. }) => Ok(gmk),
            Err(error) => Err(error.into()),
        }
    }

    /// The group key of a call that is there already.
    fn key_of(&mut self, call: &Value, args: &Args) -> Result<NamedKey, Error> {
        let media = &call["media"];
        let has_own_layout = media["short_mki"] == true
            || media["carry_roc"] == false
            || media["roc_rate"].as_u64().is_some_and(|rate| rate > 1);
        if call["role"] != "controlling" || call["service"] == "mcvideo" || has_own_layout {
            let cause =
                "the handset joins only a controlling MCPTT call with the default form of packets";
            return Err(Error::Input(cause.into()));
        }
        let listed = media["keys"].as_array().into_iter().flatten();
        let listed: Vec<_> = listed.filter_map(Value::as_str).collect();
        let shared = self.shared_key(&args.call);
        if listed.contains(&shared.name.as_str()) {
            self.paths.push(key_path(&shared));
        }
        match (&args.keys, listed.first()) {
            (Some(file), _) => gmk_in(file, &listed),
            (None, Some(&name)) if name != shared.name => Err(Error::Input(format!(
                "the call's voice is under the key {name:?}, which the API does not give out; give --keys"
            ))),
            (None, _) => Ok(shared),
        }
    }

    /// The group key that all handsets with one API token have for a call.
    fn shared_key(&self, call: &str) -> NamedKey {
        let secret = |label| self.api.derive_secret(&format!("handset {label} {call}"));
        let [a, b, c, d, ..] = secret("id");
        let id = KeyId(u32::from_be_bytes([a, b, c, d]) >> 4);
        NamedKey {
            name: format!("handset-{id}-gmk"),
            key: Key::new(
                id,
                Purpose::Gmk,
                Secret::new(secret("key")),
                Secret::new(secret("rand")),
            ),
        }
    }
}

impl Drop for Membership<'_> {
    fn drop(&mut self) {
        for path in self.paths.iter().rev() {
            // The group key cannot be deleted while other handsets are in the call.
            let _ = self.api.delete(path);
        }
    }
}

fn key_path(key: &NamedKey) -> String {
    format!("/v1/keys/{}", escaped(&key.name))
}

/// The GMK in a file that has one of the `wanted` names, or else its only GMK.
fn gmk_in(file: &Path, wanted: &[&str]) -> Result<NamedKey, Error> {
    let refuse = |cause: &str| Error::Input(format!("--keys {}: {cause}", file.display()));
    let mut keys = read_keys(file).map_err(|cause| refuse(&cause))?;
    keys.retain(|(_, key)| key.purpose == Purpose::Gmk);
    let named = keys
        .iter()
        .position(|(name, _)| wanted.contains(&name.as_str()));
    let (name, key) = match (named, keys.len()) {
        (Some(position), _) => keys.swap_remove(position),
        (None, 1) => keys.swap_remove(0),
        (None, 0) => return Err(refuse("it has no GMK")),
        (None, _) => {
            return Err(refuse(
                "it has several GMKs, and none with the name of the call's",
            ));
        }
    };
    Ok(NamedKey { name, key })
}

/// The SDP of a Release 18 client that has G.711.
fn offer(station: &Station, priority: u8) -> String {
    let address = crate::sdp::connection(station.media.address.ip());
    let [media, rtcp, floor] =
        [&station.media, station.rtcp(), &station.floor].map(|line| line.address.port());
    let ssrc = station.release18.as_ref().map_or(0, |it| it.wanted_ssrc.0);
    format!(
        "v=0\r\no=- 1 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n\
         m=audio {media} RTP/SAVP 0\r\ni=speech\r\na=rtpmap:0 PCMU/8000\r\na=rtcp:{rtcp}\r\n\
         m=application {floor} udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority={priority};mc_floor_ssrc={ssrc}\r\n"
    )
}
