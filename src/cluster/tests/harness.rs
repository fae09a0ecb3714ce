//! Real gateways on loopback, with an etcd in memory and a clock that can skip ahead.

use std::{
    net::{Ipv4Addr, UdpSocket},
    ops::RangeInclusive,
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::{
    cluster::{
        ClusterSettings,
        clock::Clock,
        etcd::memory::{MemoryClient, MemoryEtcd},
        node::Node,
        store::Cluster,
    },
    control::{Error, Gateway, Launch, Settings, StartError, State, state::waiting},
    floor::mcpt::MessageType,
    keys::Purpose,
    lab::{NamedKey, Station},
    srtp::rtcp::Sealed,
};

/// So long that no node loses contact because the machine is busy.
const LEASE_TIME: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(5);

/// Real time, plus what a test has skipped. Every pause is cut short.
#[derive(Clone, Default)]
pub(crate) struct TestClock(Arc<Mutex<Duration>>);

impl TestClock {
    pub(super) fn skip(&self, time: Duration) {
        *self.0.lock().unwrap() += time;
    }
}

impl Clock for TestClock {
    fn now(&self) -> Instant {
        Instant::now() + *self.0.lock().unwrap()
    }

    fn sleep(&self, _: Duration) {
        thread::sleep(POLL);
    }
}

/// Waits for other threads. The deadline is only there to end a failing test.
#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        thread::sleep(POLL);
    }
}

/// What the nodes of one test share.
#[derive(Default)]
pub(crate) struct TestCluster {
    pub etcd: MemoryEtcd,
    pub clock: TestClock,
}

impl TestCluster {
    pub(super) fn host(&self) -> Host {
        Host {
            etcd: self.etcd.client(),
            clock: self.clock.clone(),
            // An address of its own keeps its ports apart from those of other nodes and tests.
            address: Ipv4Addr::new(
                127,
                rand::random_range(1..255),
                rand::random(),
                rand::random(),
            ),
            folder: Arc::new(tempfile::tempdir().unwrap()),
            configure: |_| (),
            _occupied: Arc::default(),
        }
    }

    pub(super) fn start(&self, name: &str) -> TestNode {
        self.host().start(name).unwrap()
    }

    /// Cuts a node off, and waits until `successor` runs `calls` calls.
    pub(super) fn fail_over(&self, node: &TestNode, successor: &TestNode, calls: usize) {
        self.cut_off(node);
        self.skip_lease_time(successor);
        eventually("the calls are taken over", || {
            successor.call_count() == calls
        });
    }

    /// Disconnects a node, and ends its lease.
    pub(super) fn cut_off(&self, node: &TestNode) {
        node.etcd().disconnect();
        self.etcd
            .expire_lease_of(&format!("shared/nodes/{}", node.cluster.name()));
    }

    /// Skips in steps, so that `node` stays in contact with etcd.
    pub(super) fn skip_lease_time(&self, node: &TestNode) {
        for _ in 0..3 {
            self.clock.skip(LEASE_TIME / 3);
            node.await_heartbeat();
        }
    }

    /// Whether etcd has a row whose key ends with `suffix`.
    pub(crate) fn has_row(&self, suffix: &str) -> bool {
        let rows = self.etcd.snapshot().get_all("");
        rows.iter().any(|row| row.key.ends_with(suffix))
    }

    /// The shared counter of a key's SRTCP indexes, or null.
    pub(super) fn counter(&self, key: &NamedKey) -> Value {
        let name = format!("indexes/{}", hex::encode(key.key.sending_fingerprint().0));
        let row = self.etcd.snapshot().get(&name);
        row.map_or(Value::Null, |row| {
            serde_json::from_slice(&row.value).unwrap()
        })
    }

    /// The end of the last block of indexes that any node has taken.
    pub(super) fn index_limit(&self, key: &NamedKey) -> u32 {
        serde_json::from_value(self.counter(key)["limit"].take()).unwrap()
    }

    pub(super) fn is_in_doubt(&self, key: &NamedKey) -> bool {
        self.counter(key)["in_doubt"] == true
    }
}

/// What outlasts a node's process: its address, its state folder and its way to etcd.
#[derive(Clone)]
pub(super) struct Host {
    pub etcd: MemoryClient,
    clock: TestClock,
    address: Ipv4Addr,
    folder: Arc<TempDir>,
    configure: fn(&mut Settings),
    _occupied: Arc<[UdpSocket]>,
}

impl Host {
    /// Binds ports of the host's address, as another program might.
    pub(super) fn occupying(self, ports: RangeInclusive<u16>) -> Self {
        let bind = |port| UdpSocket::bind((self.address, port)).unwrap();
        Self {
            _occupied: ports.map(bind).collect(),
            ..self
        }
    }

    pub(super) fn with(self, configure: fn(&mut Settings)) -> Self {
        Self { configure, ..self }
    }

    pub(super) fn start(&self, name: &str) -> Result<TestNode, StartError> {
        let mut settings = Settings::default();
        settings.network.bind = vec![self.address.into()];
        settings.network.workers = 1;
        settings.network.worker_nice = 0;
        settings.state.dir = self.folder.path().into();
        // No periodic checkpoint falls within a test.
        settings.state.checkpoint_ms = 60_000;
        (self.configure)(&mut settings);
        let cluster_settings = ClusterSettings {
            node: name.into(),
            ..ClusterSettings::default()
        };
        let mut options = cluster_settings.options(&settings).unwrap();
        options.etcd = Box::new(self.etcd.clone());
        options.clock = Box::new(self.clock.clone());
        options.lease_time = LEASE_TIME;

        let launch = Launch {
            settings,
            declared: Default::default(),
            renew_ssrcs: false,
            on_grant: Box::new(|_, _| ()),
        };
        let mut cluster = None;
        let gateway = launch.start(|opening| {
            let node = Node::join_with(options, opening)?;
            cluster = Some(node.cluster());
            Ok(Box::new(node))
        })?;
        let cluster = cluster.unwrap();
        // Only a node with an API is a successor. Nothing connects to it.
        cluster.announce(format!("http://{}", self.address));
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        Ok(TestNode {
            gateway,
            cluster,
            runtime: runtime.enable_time().build().unwrap(),
            host: self.clone(),
        })
    }
}

/// A running gateway. It stops in good order when it is dropped.
pub(super) struct TestNode {
    gateway: Gateway,
    pub cluster: Arc<Cluster>,
    runtime: Runtime,
    host: Host,
}

impl TestNode {
    pub(super) fn etcd(&self) -> &MemoryClient {
        &self.host.etcd
    }

    pub(super) fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut State) -> Result<T, Error> + Send + 'static,
    ) -> Result<(), Error> {
        self.runtime
            .block_on(self.gateway.change("test", change))
            .map(drop)
    }

    pub(super) fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&State) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.runtime.block_on(self.gateway.read(read))
    }

    pub(super) fn drain(&self) {
        self.runtime
            .block_on(self.gateway.drain("test", None))
            .unwrap();
    }

    pub(super) fn call_count(&self) -> usize {
        self.read(|state| Ok(state.call_count())).unwrap()
    }

    pub(super) fn waiting_count(&self) -> usize {
        self.read(|state| Ok(waiting::count(state))).unwrap()
    }

    pub(super) fn is_store_failing(&self) -> bool {
        let counts = self.runtime.block_on(self.gateway.resource_counts());
        counts.unwrap().store_is_failing
    }

    pub(super) fn put_key(&self, key: &NamedKey) -> Result<(), Error> {
        let name = key.name.clone();
        let spec = serde_json::from_value(key.document()).unwrap();
        self.change(move |state| state.put_key(&name, spec))
    }

    pub(super) fn new_key(&self, name: &str, purpose: Purpose) -> NamedKey {
        let key = NamedKey::generate(name, purpose);
        self.put_key(&key).unwrap();
        key
    }

    pub(super) fn revoke_key(&self, key: &NamedKey) -> Result<(), Error> {
        let name = key.name.clone();
        let mut document = key.document();
        document["revoked"] = true.into();
        let spec = serde_json::from_value(document).unwrap();
        self.change(move |state| state.put_key(&name, spec))
    }

    /// Waits until the node has seen every change, and takes changes itself.
    pub(super) fn catch_up(&self) {
        eventually("the node has caught up", || self.cluster.catch_up().is_ok());
    }

    /// Waits for a whole heartbeat, and for the control thread to act on it.
    pub(super) fn await_heartbeat(&self) {
        let renewals = self.etcd().renewals();
        eventually("a heartbeat", || self.etcd().renewals() >= renewals + 2);
        // The backend is polled between the two.
        self.call_count();
        self.call_count();
    }
}

/// A participating call with the one leg `alice`, and both its far ends.
pub(super) struct TestCall {
    name: &'static str,
    pub handset: Station,
    pub server: Station,
    document: Value,
}

impl TestCall {
    /// Puts the call's own keys, but not the call. `spk` protects the hop to the server.
    pub(super) fn prepare(node: &TestNode, name: &'static str, spk: &NamedKey) -> Self {
        let gmk = node.new_key(&format!("{name}-gmk"), Purpose::Gmk);
        let csk = node.new_key(&format!("{name}-csk"), Purpose::Csk);
        let handset = Station::new(&csk).unwrap();
        let server = Station::new(spk).unwrap();
        let document = json!({
            "role": "participating",
            "group": "sip:fire@example.org",
            "media": {"mode": "verify", "keys": [gmk.name]},
            "legs": {"alice": {"user": "sip:alice@example.org", "peer": handset.hop(), "upstream": server.hop()}},
        });
        Self {
            name,
            handset,
            server,
            document,
        }
    }

    pub(super) fn start(node: &TestNode, name: &'static str, spk: &NamedKey) -> Self {
        let mut call = Self::prepare(node, name, spk);
        call.put(node).unwrap();
        call.connect(node);
        call
    }

    /// Like [`Self::start`], with hops that share no port, so that the call takes four.
    pub(super) fn start_exclusive(node: &TestNode, name: &'static str, spk: &NamedKey) -> Self {
        let mut call = Self::prepare(node, name, spk);
        for side in ["peer", "upstream"] {
            call.document["legs"]["alice"][side]["exclusive"] = true.into();
        }
        call.put(node).unwrap();
        call.connect(node);
        call
    }

    pub(super) fn put(&self, node: &TestNode) -> Result<(), Error> {
        let name = self.name;
        let spec = serde_json::from_value(self.document.clone()).unwrap();
        node.change(move |state| state.put_call(name, spec))
    }

    /// Points the far ends at a node that runs the call.
    pub(super) fn connect(&mut self, node: &TestNode) {
        let name = self.name;
        let leg = json!(node.read(move |state| state.leg(name, "alice")).unwrap());
        self.handset.connect(&leg["peer"]).unwrap();
        self.server.connect(&leg["upstream"]).unwrap();
    }

    /// Passes a Floor Request to the server, and returns the SSRC and index that it came with.
    pub(super) fn request_floor(&mut self) -> Sealed {
        self.handset.say(MessageType::Request, &[]).unwrap();
        let (packet, _) = self.server.expect(MessageType::Request).unwrap();
        self.server.control.trailer(&packet).unwrap()
    }
}
