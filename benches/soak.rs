//! Runs the control plane, a pipeline and the embedded store through months of daily CSKs on a
//! virtual clock, and prints a line of JSON for each sample. `scripts/soak-test.py` judges them.

use std::{
    collections::HashSet,
    fs,
    net::{Ipv4Addr, SocketAddr},
    ops::Range,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use clap::Parser;
use mcx_gateway::internal::{
    control::{
        Settings,
        spec::{self, HopSpec},
    },
    floor::mcpt::MessageType,
    keys::Purpose,
    lab::{ControlEnd, NamedKey, Rig, Voice, floor_message},
    media::{FloorCommand, PacketKind},
    srtp::rtp::Header,
    store::{Downtime, Store, Table, Write},
};
use serde_json::{Map, Value, json};

const USERS_PER_CALL: usize = 250;
/// So many users, and one bridged group, get a key that they had [`RETURN_DAYS`] ago.
const RETURNING_USERS: usize = 5;
const RETURN_DAYS: usize = 12;
/// Every handset dictates this SSRC, so only the index keeps its key's nonces apart.
const DICTATED_SSRC: u32 = 0x1234_5678;
const DAY: Duration = Duration::from_secs(24 * 3600);
const SWEEPS_PER_DAY: u32 = 8;

#[derive(Parser)]
struct Options {
    /// Where the store is made. Without it nothing runs, as under `cargo bench`.
    #[arg(long)]
    folder: Option<PathBuf>,
    #[arg(long, default_value_t = 5000)]
    users: usize,
    #[arg(long, default_value_t = 200)]
    days: usize,
    #[arg(long, default_value_t = 5)]
    sample_days: usize,
    /// How often the SPK is replaced. By default it never is.
    #[arg(long, default_value_t = usize::MAX)]
    spk_days: usize,
    /// Only starts from the store, and reports what that took.
    #[arg(long)]
    start: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let options = Options::parse();
    match &options.folder {
        None => println!("scripts/soak-test.py runs this"),
        Some(folder) if options.start => println!("{}", measure_start(folder)),
        Some(folder) => Soak::new(folder).run(&options),
    }
}

struct Soak {
    folder: PathBuf,
    rig: Rig,
    written: Arc<AtomicUsize>,
    spk: NamedKey,
    last_spk_index: u32,
    returning_csks: Vec<ReturningCsk>,
    returning_gmks: Vec<(NamedKey, HashSet<u32>)>,
    /// How often a key was put again after its index row had been pruned.
    returns: usize,
    packets: usize,
}

struct ReturningCsk {
    key: NamedKey,
    last_index: u32,
}

impl Soak {
    fn new(folder: &Path) -> Self {
        let csk = |number| ReturningCsk {
            key: NamedKey::generate(csk_name(number % RETURNING_USERS), Purpose::Csk),
            last_index: 0,
        };
        let gmk = |_| (NamedKey::generate("theirs", Purpose::Gmk), HashSet::new());
        let mut soak = Self {
            folder: folder.into(),
            rig: Rig::default(),
            written: Arc::default(),
            spk: NamedKey::generate("spk", Purpose::Spk),
            last_spk_index: 0,
            returning_csks: (0..RETURNING_USERS * RETURN_DAYS).map(csk).collect(),
            returning_gmks: (0..RETURN_DAYS).map(gmk).collect(),
            returns: 0,
            packets: 0,
        };
        soak.restart();
        soak.rig.add_key(&soak.spk).unwrap();
        soak
    }

    fn run(mut self, options: &Options) {
        for day in 0..options.days {
            if day > 0 && day % options.spk_days == 0 {
                self.spk = NamedKey::generate("spk", Purpose::Spk);
                self.last_spk_index = 0;
                self.rig.add_key(&self.spk).unwrap();
                self.rig.advance(Duration::from_secs(600));
            }
            // It comes late, so that it does not hide a leak.
            if day + 3 == options.days {
                self.restart();
            }
            for first in (0..options.users).step_by(USERS_PER_CALL) {
                self.relay(day, first..options.users.min(first + USERS_PER_CALL));
            }
            self.bridge(day);
            for _ in 0..SWEEPS_PER_DAY {
                self.rig.advance(DAY / SWEEPS_PER_DAY);
            }
            self.rig.control_events.clear();
            self.rig.out.events.clear();
            if (day + 1) % options.sample_days == 0 {
                let mut sample = self.start_from_copy();
                sample["day"] = json!(day + 1);
                sample["memory_bytes"] = json!(memory("VmRSS:"));
                sample["written_per_day"] =
                    json!(self.written.swap(0, Relaxed) / options.sample_days);
                sample["returns"] = json!(self.returns);
                sample["packets"] = json!(self.packets);
                println!("{sample}");
            }
        }
    }

    /// Forgets all that is not in the store, as a crash does.
    fn restart(&mut self) {
        let now = self.rig.now;
        self.rig = Rig::new(settings());
        self.rig.now = now;
        let state = self.folder.join("state");
        let (mut store, contents, downtime) =
            Store::open(&state, &self.folder.join("key"), now.unix_millis()).unwrap();
        let written = self.written.clone();
        self.rig.on_commit = Box::new(move |writes, now| {
            written.fetch_add(writes.iter().map(Write::octets).sum(), Relaxed);
            if !writes.is_empty() {
                store.commit(writes, now.unix_millis()).unwrap();
            }
        });
        self.rig
            .change(|state| state.restore(contents, downtime, false))
            .unwrap();
    }

    /// Gives some users their keys of the day, and passes a floor message each way for each.
    fn relay(&mut self, day: usize, users: Range<usize>) {
        let returning =
            |user| (user < RETURNING_USERS).then(|| day % RETURN_DAYS * RETURNING_USERS + user);
        let key_of = |user: usize| match returning(user) {
            Some(number) => self.returning_csks[number].key.clone(),
            None => NamedKey::generate(csk_name(user), Purpose::Csk),
        };
        let keys: Vec<_> = users.clone().map(key_of).collect();
        self.put_keys(&keys, day, RETURNING_USERS.saturating_sub(users.start));
        let leg = |user: usize| {
            let mut peer = hop(user, 5000, &csk_name(user));
            peer["send_ssrc"] = json!(DICTATED_SSRC);
            (
                user.to_string(),
                json!({"peer": peer, "upstream": hop(user, 6000, "spk")}),
            )
        };
        let legs: Map<_, _> = users.clone().map(leg).collect();
        let call = json!({"role": "participating", "legs": legs});
        let call = self.rig.put_call("relay", &call).unwrap();
        let mut server = ControlEnd::new(&self.spk.key);
        for (user, key) in users.zip(&keys) {
            let leg = &call.legs[&user.to_string()];
            let upstream = leg.upstream.as_ref().unwrap();
            let mut handset = ControlEnd::new(&key.key);
            server.ssrc.0 = upstream.local.as_ref().unwrap().receive_ssrc;

            let packet = self.pass(&mut handset, &leg.peer, address(user, 5002), &server);
            let index = server.trailer(&packet).unwrap().index.get();
            assert!(
                index > self.last_spk_index,
                "the SPK's index went back on day {day}"
            );
            self.last_spk_index = index;

            let packet = self.pass(&mut server, upstream, address(user, 6002), &handset);
            let sealed = handset.trailer(&packet).unwrap();
            assert_eq!(sealed.ssrc.0, DICTATED_SSRC);
            if let Some(number) = returning(user) {
                let last = &mut self.returning_csks[number].last_index;
                assert!(
                    sealed.index.get() > *last,
                    "a CSK's index went back on day {day}"
                );
                *last = sealed.index.get();
            }
        }
        self.end_call("relay");
    }

    /// Bridges a talker into a group whose key comes and goes.
    fn bridge(&mut self, day: usize) {
        let ours = NamedKey::generate("ours", Purpose::Gmk);
        let theirs = self.returning_gmks[day % RETURN_DAYS].0.clone();
        self.put_keys(&[theirs.clone(), ours.clone()], day, 1);
        let talker = "sip:talker@example.org";
        let legs = json!({
            "a": {"user": talker, "peer": hop(0, 7000, &csk_name(0))},
            "b": {"user": "sip:b@example.org", "peer": hop(1, 7000, "spk"), "media_key": "theirs"},
        });
        let media = json!({"mode": "verify", "keys": ["ours"]});
        let call = json!({"role": "controlling", "group": "g", "media": media, "legs": legs});
        let call = self.rig.put_call("bridge", &call).unwrap();
        let Rig {
            pipeline, now, out, ..
        } = &mut self.rig;
        pipeline
            .execute("bridge", &FloorCommand::Grant("a".into()), *now, out)
            .unwrap();

        let packet = Voice::in_group(&ours.key, talker).speak(b"voice").unwrap();
        let to = call.legs["a"].peer.local.as_ref().unwrap().media.get();
        let sent = self.rig.receive(to, address(0, 7000), &packet);
        let mut voice = sent
            .into_iter()
            .find(|it| it.stream == PacketKind::Media)
            .unwrap();
        let ssrc = Header::parse(&voice.bytes).unwrap().ssrc;
        Voice::in_group(&theirs.key, talker)
            .hear(&mut voice.bytes)
            .unwrap();
        let (_, used) = &mut self.returning_gmks[day % RETURN_DAYS];
        assert!(
            used.insert(ssrc.0),
            "a bridged stream's SSRC came again on day {day}"
        );
        self.packets += 1;
        self.end_call("bridge");
    }

    /// The first `returning` of `keys` have been put before, once the first round is over.
    fn put_keys(&mut self, keys: &[NamedKey], day: usize, returning: usize) {
        let views = self.rig.change(|state| {
            let put = |key: &NamedKey| {
                state.put_key(&key.name, spec::from_json(&key.document().to_string())?)
            };
            keys.iter().map(put).collect::<Result<Vec<_>, _>>()
        });
        let views = views.unwrap();
        if day >= RETURN_DAYS {
            let views = views.into_iter().take(returning);
            self.returns += views
                .filter(|put| put.resource.indexes_left.is_none())
                .count();
        }
    }

    /// Returns what a floor message turns into, which `receiver` must be able to open.
    fn pass(
        &mut self,
        sender: &mut ControlEnd,
        hop: &HopSpec,
        source: SocketAddr,
        receiver: &ControlEnd,
    ) -> Vec<u8> {
        let packet = sender
            .seal(&floor_message(MessageType::Release, &[]))
            .unwrap();
        let mut sent = self
            .rig
            .receive(hop.local.as_ref().unwrap().floor.get(), source, &packet);
        let packet = sent.pop().expect("the message is passed on").bytes;
        receiver.open(&packet).unwrap();
        self.packets += 1;
        packet
    }

    fn end_call(&mut self, name: &str) {
        self.rig.advance(Duration::from_secs(1));
        self.rig.change(|state| state.delete_call(name)).unwrap();
    }

    /// Another process starts, so that its memory is its own.
    fn start_from_copy(&self) -> Value {
        let copy = tempfile::tempdir_in(&self.folder).unwrap();
        fs::create_dir(copy.path().join("state")).unwrap();
        for file in ["key", "state/state.redb"] {
            fs::copy(self.folder.join(file), copy.path().join(file)).unwrap();
        }
        let mut command = Command::new(std::env::current_exe().unwrap());
        let output = command
            .arg("--start")
            .arg("--folder")
            .arg(copy.path())
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        serde_json::from_slice(&output.stdout).unwrap()
    }
}

fn measure_start(folder: &Path) -> Value {
    let file_bytes = fs::metadata(folder.join("state/state.redb")).unwrap().len();
    let mut rig = Rig::new(settings());
    let began = Instant::now();
    let (_store, contents, _) = Store::open(
        &folder.join("state"),
        &folder.join("key"),
        rig.now.unix_millis(),
    )
    .unwrap();
    let index_rows = contents.names(Table::Indexes).count();
    let row_bytes = contents.octets();
    // The copy stands for the store itself.
    rig.change(|state| state.restore(contents, Downtime::default(), false))
        .unwrap();
    json!({
        "index_rows": index_rows,
        "row_bytes": row_bytes,
        "file_bytes": file_bytes,
        "start_ms": began.elapsed().as_millis(),
        "start_memory_bytes": memory("VmHWM:"),
    })
}

fn settings() -> Settings {
    let mut settings = Settings::default();
    settings.limits.max_keys = usize::MAX;
    settings
}

fn csk_name(user: usize) -> String {
    format!("csk-{user}")
}

/// No socket is opened, so nothing is sent there.
fn address(user: usize, port: u16) -> SocketAddr {
    (Ipv4Addr::from_bits(0x7f01_0001 + 4 * user as u32), port).into()
}

fn hop(user: usize, port: u16, key: &str) -> Value {
    json!({"media": address(user, port), "floor": address(user, port + 2), "floor_key": key})
}

/// A figure of this process, in octets.
fn memory(label: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(label));
    1024 * line
        .unwrap()
        .trim_end_matches("kB")
        .trim()
        .parse::<u64>()
        .unwrap()
}
