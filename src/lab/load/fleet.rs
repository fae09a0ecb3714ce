//! The calls of a run: their keys, their sockets, and their setting up and tearing down.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::Instant,
};

use serde_json::{Map, Value, json};

use super::{
    Args,
    args::Role,
    generator::{Call, End, Generator},
};
use crate::{
    client::{Client, ClientError},
    keys::{MkiForm, Purpose, Service},
    lab::{ControlEnd, Error, NamedKey, Voice},
    net::{Socket, SocketOptions},
    srtp::{Ssrc, rtp::Layout},
};

/// Requests at once. The gateway commits those that arrive together as one.
const CONNECTIONS: usize = 32;
/// Calls that a killed run leaves behind go away by themselves.
const IDLE_TIMEOUT_S: u32 = 3600;
const SOCKET_OPTIONS: SocketOptions = SocketOptions {
    traffic_class: 0,
    buffer_bytes: 8 << 20,
    segmentation: true,
    coalescing: false,
};

pub(super) struct Fleet<'a> {
    args: &'a Args,
    /// Starts every name, so that runs can share a gateway.
    prefix: String,
    /// By thread. The last of each is for floor control.
    sockets: Vec<Arc<[Socket]>>,
    spk: NamedKey,
    /// By call: its GMK, then its handsets' CSKs.
    keys: Vec<Vec<NamedKey>>,
    /// The paths of what may exist on the gateway.
    created: Mutex<Vec<String>>,
}

impl<'a> Fleet<'a> {
    pub(super) fn new(args: &'a Args) -> Result<Self, Error> {
        let prefix = format!("load-{:06x}", rand::random::<u32>() >> 8);
        let bind = |_| {
            Socket::bind((args.bind, 0).into(), &SOCKET_OPTIONS)
                .map_err(|error| Error::Input(format!("--bind {}: {error}", args.bind)))
        };
        let handsets = if args.role == Role::Controlling {
            args.members
        } else {
            1
        };
        let keys_of = |call| {
            let csks = (0..handsets).map(|member| {
                NamedKey::generate(format!("{prefix}-{call}-csk{member}"), Purpose::Csk)
            });
            std::iter::once(NamedKey::generate(
                format!("{prefix}-{call}-gmk"),
                Purpose::Gmk,
            ))
            .chain(csks)
            .collect()
        };
        Ok(Self {
            args,
            sockets: (0..args.threads)
                .map(|_| (0..args.socket_count()).map(bind).collect())
                .collect::<Result<_, _>>()?,
            spk: NamedKey::generate(format!("{prefix}-spk"), Purpose::Spk),
            keys: (0..args.calls).map(keys_of).collect(),
            created: Mutex::default(),
            prefix,
        })
    }

    /// Also returns how many calls were put in a second.
    pub(super) fn set_up(
        &self,
        client: &Client,
        interrupted: &AtomicBool,
    ) -> Result<(Vec<Generator>, f64), Error> {
        let put = |path: String, document: &Value| {
            if interrupted.load(Relaxed) {
                return Err(Error::Unexpected("interrupted".into()));
            }
            let reply = client.put(&path, document)?;
            self.created
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .push(path);
            Ok(reply)
        };
        let keys: Vec<_> = self.keys.iter().flatten().chain([&self.spk]).collect();
        in_parallel(keys.len(), |key| {
            put(keys[key].path(), &keys[key].document()).map(drop)
        })?;
        let start = Instant::now();
        let calls = in_parallel(self.args.calls, |call| {
            self.call(
                call,
                &put(
                    format!("/v1/calls/{}-{call}", self.prefix),
                    &self.document(call),
                )?,
            )
        })?;
        let setups_per_s = self.args.calls as f64 / start.elapsed().as_secs_f64();
        let mut shares: Vec<Vec<Call>> = self.sockets.iter().map(|_| Vec::new()).collect();
        calls
            .into_iter()
            .take(self.args.talking())
            .enumerate()
            .for_each(|(number, call)| shares[number % self.args.threads].push(call));
        let generators = shares
            .into_iter()
            .zip(&self.sockets)
            .map(|(calls, sockets)| Generator::new(self.args, calls, sockets.clone()));
        Ok((generators.collect(), setups_per_s))
    }

    pub(super) fn tear_down(&self, client: &Client) -> Result<(), Error> {
        let created =
            std::mem::take(&mut *self.created.lock().unwrap_or_else(PoisonError::into_inner));
        let (calls, keys): (Vec<_>, Vec<_>) = created
            .into_iter()
            .partition(|path| path.starts_with("/v1/calls"));
        for paths in [calls, keys] {
            in_parallel(paths.len(), |path| match client.delete(&paths[path]) {
                Ok(_) | Err(ClientError::Refused { status: 404, .. }) => Ok(()),
                Err(error) => Err(error.into()),
            })?;
        }
        Ok(())
    }

    /// Which of its thread's sockets a hop's media uses.
    fn socket_of(&self, call: usize, hop: usize) -> usize {
        let call = call / self.args.threads;
        match (self.args.direction, hop) {
            (Some(_), 1) => 0,
            (Some(_), _) => (1 + call % (self.args.sockets - 1).max(1)) % self.args.sockets,
            (None, _) => (call * self.args.hops_per_call() + hop) % self.args.sockets,
        }
    }

    fn rtcp_socket_of(&self, call: usize, hop: usize) -> usize {
        self.args.sockets + self.socket_of(call, hop)
    }

    /// The SSRC that a far end sends with, or in Release 18 asks to receive. No two hops of a run have the same.
    fn ssrc_of(&self, call: usize, hop: usize) -> Ssrc {
        Ssrc(1 + (call * self.args.hops_per_call() + hop) as u32)
    }

    fn key_of(&self, call: usize, hop: usize) -> &NamedKey {
        self.keys[call].get(1 + hop).unwrap_or(&self.spk)
    }

    fn user_of(call: usize, hop: usize) -> String {
        format!("sip:user-{call}-{hop}@example.org")
    }

    fn document(&self, call: usize) -> Value {
        let sockets = &self.sockets[call % self.args.threads];
        let hop = |hop| {
            let mut document = json!({
                "media": sockets[self.socket_of(call, hop)].local(),
                "floor": sockets[self.args.socket_count() - 1].local(),
                "floor_key": self.key_of(call, hop).name,
            });
            if self.args.video {
                document["video"] = document["media"].clone();
            }
            if self.args.is_release18(call) {
                document["send_ssrc"] = json!(self.ssrc_of(call, hop));
                document["rtcp"] = json!(sockets[self.rtcp_socket_of(call, hop)].local());
            } else {
                document["ssrc"] = json!(self.ssrc_of(call, hop));
            }
            document
        };
        let legs: Map<_, _> = match self.args.role {
            Role::Participating => [(
                "0".into(),
                json!({"user": Self::user_of(call, 0), "peer": hop(0), "upstream": hop(1)}),
            )]
            .into_iter()
            .collect(),
            Role::Controlling => (0..self.args.members)
                .map(|member| {
                    (
                        member.to_string(),
                        json!({"user": Self::user_of(call, member), "peer": hop(member)}),
                    )
                })
                .collect(),
        };
        let mut document = json!({
            "role": self.args.role,
            "group": format!("sip:group-{call}@example.org"),
            "media": {"mode": self.args.mode, "keys": [self.keys[call][0].name]},
            "idle_timeout_s": IDLE_TIMEOUT_S,
            "legs": legs,
        });
        if self.args.video {
            document["service"] = json!(self.args.service());
        }
        if self.args.no_floor_control {
            document["floor_control"] = false.into();
        } else if self.args.role == Role::Controlling && self.args.video {
            document["transmission"] = json!({"end_of_media_ms": 3_600_000});
        } else if self.args.role == Role::Controlling {
            // Bursts end when the run says so, however long and sparse they are.
            document["floor"] = json!({"t1_ms": 3_600_000, "t2_ms": 43_200_000});
        }
        document
    }

    fn call(&self, call: usize, reply: &Value) -> Result<Call, Error> {
        let end = |hop: usize| {
            let (leg, side) = if self.args.role == Role::Participating {
                (0, ["peer", "upstream"][hop])
            } else {
                (hop, "peer")
            };
            let local = &reply["legs"][leg.to_string()][side]["local"];
            let address = |name: &str| local[name].as_str()?.parse::<SocketAddr>().ok();
            let service = self.args.service();
            let key = &self.key_of(call, hop).key;
            let cs = key.cs_id(service, true);
            let mut control = ControlEnd::deriving(key, cs, key.id.into(), MkiForm::Short);
            let gmk = &self.keys[call][0].key;
            let guk_id = gmk.guk_id(&Self::user_of(call, hop));
            let mut voice = Voice::deriving(gmk, gmk.cs_id(service, true), guk_id, Layout::GROUP);
            let [stream, stream_ssrc] = match service {
                Service::Mcptt => ["media", "audio_ssrc"],
                Service::Mcvideo => ["video", "video_ssrc"],
            };
            (control.ssrc, voice.ssrc) = (self.ssrc_of(call, hop), self.ssrc_of(call, hop));
            let ssrc = |name: &str| Some(Ssrc(local[name].as_u64()?.try_into().ok()?));
            let gateway_ssrc = ssrc("ssrc")?;
            let mut rtcp = None;
            if self.args.is_release18(call) {
                control.ssrc = ssrc("receive_ssrc")?;
                voice.ssrc = ssrc(stream_ssrc).unwrap_or(voice.ssrc);
                rtcp = Some((self.rtcp_socket_of(call, hop), address("rtcp")?));
            }
            Some(End {
                rtcp,
                socket: self.socket_of(call, hop),
                media: address(stream)?,
                floor: address("floor")?,
                gateway_ssrc,
                control,
                voice,
            })
        };
        let ends = (0..self.args.hops_per_call())
            .map(end)
            .collect::<Option<_>>();
        Ok(Call::new(ends.ok_or_else(|| {
            Error::Unexpected("the gateway's reply lacks a hop's local addresses".into())
        })?))
    }
}

/// The results for `0..count`, in order. Stops at the first error.
fn in_parallel<T: Send>(
    count: usize,
    work: impl Fn(usize) -> Result<T, Error> + Sync,
) -> Result<Vec<T>, Error> {
    let (next, done) = (AtomicUsize::new(0), Mutex::new(Vec::with_capacity(count)));
    thread::scope(|scope| {
        for _ in 0..CONNECTIONS.min(count) {
            scope.spawn(|| {
                while let number = next.fetch_add(1, Relaxed)
                    && number < count
                {
                    let result = work(number).inspect_err(|_| next.store(count, Relaxed));
                    done.lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .push((number, result));
                }
            });
        }
    });
    let mut done = done.into_inner().unwrap_or_else(PoisonError::into_inner);
    done.sort_by_key(|(number, _)| *number);
    done.into_iter().map(|(_, result)| result).collect()
}
