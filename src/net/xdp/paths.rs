//! A worker's cache of paths, and the queues by which the resolver's thread fills it.
//!
//! A worker never waits for an answer. Until it has one, the flow goes through the sockets.

use std::{
    hash::BuildHasher,
    io,
    net::IpAddr,
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use crossbeam_queue::ArrayQueue;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use rustix::event::{EventfdFlags, eventfd};

use super::{frame::Path, route::Flow};
use crate::prefetch::prefetch;

/// A flow that is in use is looked up again this often. The kernel announces no new path MTU.
const REFRESH: Duration = Duration::from_secs(5);
/// The same, while there is no answer or the neighbour is unknown.
const RETRY: Duration = Duration::from_millis(100);
/// How long a path stays in use after a change, while the new answer is on its way.
const GRACE: Duration = Duration::from_millis(100);
/// A flow that has been quiet for this long makes room for others.
const IDLE: Duration = Duration::from_secs(60);
/// For each worker. A cache that reaches this is emptied.
const MAX_FLOWS: usize = 200_000;
/// The most questions that a worker can have waiting, and the most new flows in one turn.
const QUEUE_LEN: usize = 1024;

/// What the resolver has found for a flow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Finding {
    Path(Path),
    /// The kernel has yet to find the next hop.
    UnknownNeighbour,
    /// There is no route that AF_XDP can take.
    OtherRoute,
}

/// A finding, and the generation in which it was made.
pub(super) struct Answer {
    pub flow: Flow,
    pub finding: Finding,
    pub generation: u32,
}

/// One worker's two queues.
pub(super) struct Lane {
    pub questions: ArrayQueue<Flow>,
    pub answers: ArrayQueue<Answer>,
}

/// What the workers and the resolver share.
pub(super) struct Exchange {
    pub lanes: Box<[Lane]>,
    /// Rises whenever any earlier answer may have become wrong.
    pub generation: AtomicU32,
    /// Rises when earlier answers are known to be wrong, and so must not be used meanwhile.
    pub voidings: AtomicU32,
    /// Readable when there are questions.
    pub waker: OwnedFd,
}

impl Exchange {
    pub(super) fn new(workers: usize) -> io::Result<Self> {
        let lane = |_| Lane {
            questions: ArrayQueue::new(QUEUE_LEN),
            answers: ArrayQueue::new(2 * QUEUE_LEN),
        };
        Ok(Self {
            lanes: (0..workers).map(lane).collect(),
            generation: 0.into(),
            voidings: 0.into(),
            waker: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        })
    }
}

struct Entry {
    flow: Flow,
    path: Option<Path>,
    ask_at: Instant,
    /// Set when something has changed since the answer. The path may be used until then.
    expires_at: Option<Instant>,
}

/// One worker's cache.
pub(super) struct Paths {
    /// Hashed by destination alone, because few flows differ only in their source.
    entries: HashTable<Entry>,
    hasher: RandomState,
    exchange: Arc<Exchange>,
    worker: usize,
    generation: u32,
    voidings: u32,
    /// When this turn began.
    now: Instant,
    has_asked: bool,
}

impl Paths {
    pub(super) fn new(exchange: Arc<Exchange>, worker: usize, now: Instant) -> Self {
        Self {
            entries: HashTable::new(),
            hasher: RandomState::default(),
            exchange,
            worker,
            generation: 0,
            voidings: 0,
            now,
            has_asked: false,
        }
    }

    /// Takes on the answers and changes since the last turn. Only this allocates.
    pub(super) fn update(&mut self, now: Instant) {
        self.now = now;
        let generation = self.exchange.generation.load(Relaxed);
        let voidings = self.exchange.voidings.load(Relaxed);
        if voidings != self.voidings || self.entries.len() >= MAX_FLOWS {
            self.voidings = voidings;
            self.entries.clear();
        }
        // Most changes on a host concern no flow, so a busy one keeps its path until it has a new one.
        if generation != self.generation {
            self.generation = generation;
            for entry in &mut self.entries {
                entry.ask_at = entry.ask_at.min(now);
                entry.expires_at.get_or_insert(now + GRACE);
            }
        }
        if self.entries.capacity() - self.entries.len() < QUEUE_LEN {
            self.entries.retain(|entry| now < entry.ask_at + IDLE);
        }
        let hash = |flow: Flow| hash(&self.hasher, flow.destination);
        self.entries.reserve(QUEUE_LEN, |entry| hash(entry.flow));
        while let Some(answer) = self.exchange.lanes[self.worker].answers.pop() {
            if answer.generation == generation
                && let Some(entry) = self
                    .entries
                    .find_mut(hash(answer.flow), |it| it.flow == answer.flow)
            {
                let (path, lifetime) = match answer.finding {
                    Finding::Path(path) => (Some(path), REFRESH),
                    Finding::UnknownNeighbour => (None, RETRY),
                    Finding::OtherRoute => (None, REFRESH),
                };
                entry.path = path;
                entry.ask_at = now + lifetime;
                entry.expires_at = None;
            }
        }
    }

    /// Starts loading the entry for a destination.
    #[inline]
    pub(super) fn read_ahead(&self, destination: IpAddr) {
        let mut entries = self.entries.iter_hash(hash(&self.hasher, destination));
        entries.next().into_iter().for_each(prefetch);
    }

    /// The flow's path, if it is known. Asks for it if that is due.
    #[inline]
    pub(super) fn get(&mut self, flow: Flow) -> Option<Path> {
        let hash = hash(&self.hasher, flow.destination);
        match self.entries.find(hash, |entry| entry.flow == flow) {
            Some(entry) if self.now < entry.ask_at => entry.path,
            _ => self.ask(flow),
        }
    }

    /// Comes last in a turn, because the woken thread may take this core.
    pub(super) fn wake_resolver(&mut self) {
        if std::mem::take(&mut self.has_asked) {
            // This fails only when the counter is full, and then the resolver is awake anyway.
            let _ = rustix::io::write(&self.exchange.waker, &1_u64.to_ne_bytes());
        }
    }

    /// Returns the path that has been in use so far, unless that has expired.
    #[cold]
    fn ask(&mut self, flow: Flow) -> Option<Path> {
        let hash = |flow: Flow| hash(&self.hasher, flow.destination);
        let has_room = self.entries.len() < self.entries.capacity();
        let mut known = self
            .entries
            .find_mut(hash(flow), |entry| entry.flow == flow);
        if let Some(entry) = &mut known
            && entry.expires_at.is_some_and(|at| self.now >= at)
        {
            entry.path = None;
        }
        let path = known.as_ref().and_then(|entry| entry.path);
        let questions = &self.exchange.lanes[self.worker].questions;
        if has_room && questions.push(flow).is_ok() {
            self.has_asked = true;
            let ask_at = self.now + RETRY;
            if let Some(entry) = known {
                entry.ask_at = ask_at;
            } else {
                let entry = Entry {
                    flow,
                    path,
                    ask_at,
                    expires_at: None,
                };
                self.entries
                    .insert_unique(hash(flow), entry, |it| hash(it.flow));
            }
        }
        path
    }
}

/// One write, since this is done for every packet.
#[inline]
fn hash(hasher: &RandomState, destination: IpAddr) -> u64 {
    match destination {
        IpAddr::V4(ip) => hasher.hash_one(ip.to_bits()),
        IpAddr::V6(ip) => hasher.hash_one(ip.to_bits()),
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::net::xdp::frame::Mac;

    const PATH: Path = Path {
        device: 0,
        next_hop: Mac([2; 6]),
        own: Mac([4; 6]),
        vlan: None,
        source: IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)),
        hop_limit: 64,
        mtu: 1500,
    };

    fn flow(number: u32) -> Flow {
        Flow {
            source: None,
            destination: Ipv4Addr::from_bits(number).into(),
        }
    }

    fn cache() -> Paths {
        let mut paths = Paths::new(Arc::new(Exchange::new(1).unwrap()), 0, Instant::now());
        paths.update(paths.now);
        paths
    }

    /// Answers every question, starts the next turn, and says how many there were.
    fn answer(paths: &mut Paths, finding: Finding, generation: u32) -> usize {
        let lane = &paths.exchange.lanes[0];
        let count = lane.questions.len();
        while let Some(flow) = lane.questions.pop() {
            let answer = Answer {
                flow,
                finding,
                generation,
            };
            assert!(lane.answers.push(answer).is_ok());
        }
        paths.update(paths.now);
        count
    }

    #[test]
    fn a_flow_is_asked_for_once_and_keeps_its_path_while_it_is_refreshed() {
        let mut paths = cache();
        assert_eq!([paths.get(flow(1)), paths.get(flow(1))], [None, None]);
        assert_eq!(answer(&mut paths, Finding::UnknownNeighbour, 0), 1);
        paths.update(paths.now + RETRY);
        assert_eq!(paths.get(flow(1)), None);
        assert_eq!(answer(&mut paths, Finding::Path(PATH), 0), 1);

        paths.update(paths.now + REFRESH / 2);
        assert_eq!(paths.get(flow(1)), Some(PATH));
        assert_eq!(answer(&mut paths, Finding::OtherRoute, 0), 0);
        paths.update(paths.now + REFRESH / 2);
        assert_eq!(paths.get(flow(1)), Some(PATH));
        assert_eq!(answer(&mut paths, Finding::OtherRoute, 0), 1);
        assert_eq!(paths.get(flow(1)), None);
    }

    #[test]
    fn a_change_asks_again_and_only_a_certain_one_stops_the_path() {
        let mut paths = cache();
        paths.get(flow(1));
        answer(&mut paths, Finding::Path(PATH), 0);
        paths.exchange.generation.store(1, Relaxed);
        paths.update(paths.now);
        assert_eq!(paths.get(flow(1)), Some(PATH));
        assert_eq!(answer(&mut paths, Finding::Path(PATH), 1), 1);

        paths.exchange.generation.store(2, Relaxed);
        paths.exchange.voidings.store(1, Relaxed);
        paths.update(paths.now);
        assert_eq!(paths.get(flow(1)), None);
        // This answer was on its way.
        assert_eq!(answer(&mut paths, Finding::Path(PATH), 1), 1);
        assert_eq!(paths.get(flow(1)), None);
    }

    #[test]
    fn a_flow_that_was_quiet_during_a_change_does_not_use_its_old_path() {
        let mut paths = cache();
        paths.get(flow(1));
        answer(&mut paths, Finding::Path(PATH), 0);
        paths.exchange.generation.store(1, Relaxed);
        paths.update(paths.now);
        paths.update(paths.now + GRACE);
        assert_eq!([paths.get(flow(1)), paths.get(flow(1))], [None, None]);
        assert_eq!(answer(&mut paths, Finding::Path(PATH), 1), 1);

        // Without a change, silence alone costs no path.
        paths.update(paths.now + 2 * REFRESH);
        assert_eq!(paths.get(flow(1)), Some(PATH));
    }

    #[test]
    fn new_flows_allocate_nothing_within_a_turn() {
        let mut paths = cache();
        let allocations = allocation_counter::measure(|| {
            for number in 0..10_000 {
                paths.get(flow(number));
            }
        });
        assert_eq!(allocations.count_total, 0);
        assert_eq!(answer(&mut paths, Finding::OtherRoute, 0), QUEUE_LEN);
    }
}
