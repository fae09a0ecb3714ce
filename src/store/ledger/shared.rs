//! The ledger of a node in a cluster, where blocks are taken from a counter that all nodes share.

use foldhash::HashSet;

use super::{
    Account, Base, COPY_SKIP, Dormant, LOWEST_INDEX, Ledger, MAX_BLOCK, Reservation,
    random_permutation,
};
use crate::{
    keys::{Fingerprint, UnixMillis},
    srtp::{SrtcpIndex, SsrcPermutation},
};

/// A request for a block of indexes from a shared counter.
pub(crate) struct BlockRequest {
    pub key: Fingerprint,
    floor: u32,
    /// For what another node may have sent in this one's place, unknown to the counter.
    skip: u32,
    block: u32,
    /// The node has not measured the key's rate, so it goes by the size that was last taken.
    is_first: bool,
    /// For a key that has no row yet. Otherwise all nodes go by the row's.
    permutation: SsrcPermutation,
    renewal: Option<SsrcPermutation>,
    in_doubt: bool,
    srtcp_only: bool,
    /// How far above the base it starts if it has no row.
    head_start: u32,
    /// The base has moved the counter up.
    is_lifted: bool,
    at: UnixMillis,
}

impl Reservation {
    /// Marks the counter of a key that is older than a restore.
    pub(crate) fn put_in_doubt(&mut self) {
        self.in_doubt = true;
    }

    /// Skips what was likely sent after a snapshot, for a counter that no node has raised since.
    pub(crate) fn skip_lost_indexes(&mut self) {
        self.limit = self.limit.saturating_add(COPY_SKIP as u32);
    }
}

impl BlockRequest {
    /// Where the counter stands in a cluster that prunes. `archived` is for a key without a row.
    ///
    /// A row below the base is lifted too. It may stand beside one that was pruned, if it was made
    /// by a node that knows nothing of the base, or before a pruned store was moved in.
    pub(crate) fn counter_over(
        &mut self,
        base: Base,
        stored: Option<Reservation>,
        archived: Option<SsrcPermutation>,
    ) -> Reservation {
        self.is_lifted = stored.is_none_or(|stored| stored.limit < base.index);
        match stored {
            Some(stored) => Reservation {
                limit: stored.limit.max(base.index),
                ..stored
            },
            None => {
                let first = base.at(self.at).saturating_add(self.head_start);
                Reservation {
                    permutation: archived.unwrap_or(self.permutation),
                    ..Dormant::unknown(first, archived).reservation()
                }
            }
        }
    }

    /// The first index to take, and what to store, if the shared counter stands at `stored`.
    pub(crate) fn above(&self, stored: Option<Reservation>) -> (u32, Reservation) {
        let first = stored.map_or(0, |stored| stored.limit).max(self.floor);
        let first = first.saturating_add(self.skip);
        let first = first.clamp(LOWEST_INDEX, SrtcpIndex::COUNT);
        let inherited = stored.filter(|_| self.is_first).map(|stored| stored.block);
        let block = self.block.max(inherited.unwrap_or(0)).min(MAX_BLOCK);
        let limit = (first + 2 * block).min(SrtcpIndex::COUNT);
        let shared = self.renewal.or(stored.map(|stored| stored.permutation));
        let permutation = shared.unwrap_or(self.permutation);
        (
            first,
            Reservation {
                limit,
                block,
                permutation,
                in_doubt: self.in_doubt || stored.is_some_and(|stored| stored.in_doubt),
                srtcp_only: self.srtcp_only && stored.is_none_or(|stored| stored.srtcp_only),
            },
        )
    }
}

impl Ledger {
    /// What has been planned since the last call. Whatever is not granted is planned again.
    pub(crate) fn take_requests(&mut self) -> Vec<BlockRequest> {
        for (&key, &plan) in &self.rewound {
            self.pending.entry(key).or_insert(plan);
        }
        let request = |(key, (planned, at)): (Fingerprint, (Reservation, UnixMillis))| {
            let (account, lost) = (self.open.get(&key), self.rewound.get(&key));
            let floor = account.map_or(planned.limit, |account| account.reserved.limit);
            BlockRequest {
                key,
                floor: floor.max(lost.map_or(0, |(lost, _)| lost.limit)),
                skip: lost.map_or(0, |_| COPY_SKIP as u32),
                block: planned.block,
                is_first: account.is_none_or(|account| account.reserved_at.is_none()),
                permutation: planned.permutation,
                renewal: self.renewal,
                in_doubt: planned.in_doubt || lost.is_some(),
                srtcp_only: planned.srtcp_only,
                head_start: account.map_or(0, |it| self.first_index.head_start(it.usage, at)),
                is_lifted: false,
                at,
            }
        };
        self.pending.drain().map(request).collect()
    }

    /// The shared counter has durably gone from `stored` to what [`BlockRequest::above`] made of it.
    pub(crate) fn grant(&mut self, request: &BlockRequest, stored: Option<Reservation>) {
        let (first, taken) = request.above(stored);
        self.rewound.remove(&request.key);
        if let Some(account) = self.open.get_mut(&request.key) {
            account.take_block(first, taken, request.at);
            if request.is_lifted {
                account.restart_rate(request.at);
            }
        }
    }

    /// Gives up the blocks that are in hand below the cluster's base, apart from those of `keys`.
    pub(crate) fn forget_below(&mut self, base: Base, keys: &HashSet<Fingerprint>) {
        self.dormant
            .retain(|key, dormant| dormant.limit > base.index || keys.contains(key));
        self.dormant.shrink_to(2 * self.dormant.len());
    }

    /// Streams are about to move here. Each key takes a new block when it is next asked for.
    pub(crate) fn outdate(&mut self) {
        self.dormant.clear();
        self.open.values_mut().for_each(Account::outdate);
    }

    /// The shared counters have gone back. Those of the keys in use here are raised and put in
    /// doubt, even if their calls leave first, and every block from now on comes with a new permutation.
    pub(crate) fn renew(&mut self, now: UnixMillis) {
        self.renewal = Some(random_permutation());
        self.first_index.note_restore(now);
        self.dormant.clear();
        for (&key, account) in &self.open {
            // A node that took the key up meanwhile started no lower than the clock.
            let first = self.first_index.get(None, account.usage, now);
            let limit = account.reserved.limit.max(first);
            let plan = Reservation {
                limit,
                ..account.reserved
            };
            self.rewound.insert(key, (plan, now));
        }
    }

    /// Whether a stored SSRC may have been used with indexes above its key's counter.
    pub(crate) fn is_renewing(&self) -> bool {
        self.renewal.is_some()
    }

    /// Plans to raise the shared counter of every stored key to where this ledger stands.
    pub(crate) fn request_all(&mut self) {
        self.pending.extend(
            self.dormant
                .iter()
                .map(|(&key, dormant)| (key, (dormant.reservation(), UnixMillis::default()))),
        );
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;
    use crate::store::{IndexAlert, ledger::Usage};

    const KEY: Fingerprint = Fingerprint([1; 16]);
    const NOW: UnixMillis = UnixMillis(1_800_000_000_000);

    fn reserve(ledger: &mut Ledger, counter: &mut Option<Reservation>) {
        for request in ledger.take_requests() {
            ledger.grant(&request, counter.replace(request.above(*counter).1));
        }
    }

    #[test]
    fn a_stream_that_moves_to_a_node_with_an_older_block_goes_on_upward() {
        let (mut successor, mut dead, mut counter) = (Ledger::default(), Ledger::default(), None);
        let older = successor.index(KEY, Usage::Srtcp, NOW);
        reserve(&mut successor, &mut counter);
        let newer = dead.index(KEY, Usage::Srtcp, NOW);
        reserve(&mut dead, &mut counter);
        let last = std::iter::from_fn(|| newer.draw().ok()).last().unwrap();
        assert!(older.draw().unwrap().get() < last.get());

        successor.outdate();
        successor.index(KEY, Usage::Srtcp, NOW);
        // The first request is lost, and the next review makes up for it.
        successor.take_requests();
        successor.review(NOW);
        reserve(&mut successor, &mut counter);
        assert!(older.draw().unwrap().get() > last.get());
    }

    #[test]
    fn nodes_share_the_first_permutation_until_one_renews_it() {
        let mut counter = None;
        let mut permutation_of = |ledger: &mut Ledger| {
            ledger.outdate();
            let index = ledger.index(KEY, Usage::Srtcp, NOW);
            reserve(ledger, &mut counter);
            index.permutation()
        };
        let [mut first, mut second] = <[Ledger; 2]>::default();
        let shared = permutation_of(&mut first);
        assert_eq!(
            [&mut second, &mut first].map(&mut permutation_of),
            [shared; 2]
        );

        let (mut renewing, _) =
            Ledger::restore(&mut Default::default(), Default::default(), true, NOW).unwrap();
        let renewed = permutation_of(&mut renewing);
        assert_ne!(renewed, shared);
        assert_eq!(
            [&mut first, &mut renewing].map(permutation_of),
            [renewed; 2]
        );
    }

    /// Uses up several blocks, and returns the last index.
    fn send_much(ledger: &mut Ledger, counter: &mut Option<Reservation>, now: UnixMillis) -> u32 {
        let send_all = |_| {
            let index = ledger.index(KEY, Usage::Srtcp, now);
            reserve(ledger, counter);
            std::iter::from_fn(|| index.draw().ok()).last().unwrap()
        };
        (0..2).map(send_all).map(SrtcpIndex::get).max().unwrap()
    }

    #[test]
    fn a_counter_that_has_gone_back_is_raised_once_even_if_the_calls_have_left() {
        let (mut node, mut unaware, mut counter) = (Ledger::default(), Ledger::default(), None);
        let last = send_much(&mut node, &mut counter, NOW);
        let permutation = counter.take().unwrap().permutation;

        node.renew(NOW);
        // The first request is lost, and the key's account is closed before the next.
        node.take_requests();
        node.review(NOW);
        reserve(&mut node, &mut counter);
        assert!(node.is_renewing() && node.take_requests().is_empty());
        let inherited = unaware.index(KEY, Usage::Srtcp, NOW);
        reserve(&mut unaware, &mut counter);
        assert!(inherited.draw().unwrap().get() > last && inherited.permutation() != permutation);
    }

    #[test]
    fn a_node_that_was_replaced_before_a_restore_skips_what_its_successor_sent() {
        for now in [NOW, UnixMillis(NOW.0 + 86_400_000)] {
            let (mut cut_off, mut counter) = (Ledger::default(), None);
            let index = cut_off.index(KEY, Usage::Srtcp, NOW);
            reserve(&mut cut_off, &mut counter);
            let mut snapshot = counter;
            let last = send_much(&mut Ledger::default(), &mut counter, now);

            cut_off.renew(now);
            reserve(&mut cut_off, &mut snapshot);
            assert!(index.draw().unwrap().get() > last);
        }
    }

    #[test]
    fn a_counter_that_an_older_release_left_low_goes_on_from_the_lowest_index() {
        let mut counter = serde_json::from_str(r#"{"limit":9,"block":65536,"shuffle":1}"#).unwrap();
        let mut node = Ledger::default();
        let index = node.index(KEY, Usage::Srtcp, UnixMillis(0));
        reserve(&mut node, &mut counter);
        assert_eq!(index.draw().unwrap().get(), LOWEST_INDEX);
    }

    #[test]
    fn after_a_restore_a_dictated_ssrc_gets_only_the_indexes_in_hand() {
        let (mut node, mut successor, mut counter) = (Ledger::default(), Ledger::default(), None);
        let index = node.index(KEY, Usage::Srtcp, NOW);
        node.note_dictated_ssrc(KEY);
        reserve(&mut node, &mut counter);
        let in_hand = index.next()..counter.take().unwrap().limit;

        node.renew(NOW);
        reserve(&mut node, &mut counter);
        assert_eq!(node.left(KEY, NOW).unwrap().count as usize, in_hand.len());
        let drawn = std::iter::from_fn(|| index.draw().ok());
        assert!(drawn.map(SrtcpIndex::get).eq(in_hand));
        assert_eq!(node.review(NOW), [(KEY, IndexAlert::InDoubt)]);
        assert!(node.take_requests().is_empty());

        // A node that knows nothing of the restore learns from the counter that the key is in doubt.
        let inherited = successor.index(KEY, Usage::Srtcp, NOW);
        successor.note_dictated_ssrc(KEY);
        reserve(&mut successor, &mut counter);
        assert!(inherited.draw().is_err());
        assert_eq!(successor.left(KEY, NOW).unwrap().count, 0);
    }

    #[test]
    fn the_rate_counts_the_blocks_of_other_nodes_but_not_the_jump_to_the_first() {
        let (mut node, mut other, mut counter) = (Ledger::default(), Ledger::default(), None);
        send_much(&mut other, &mut counter, NOW);
        let index = node.index(KEY, Usage::Srtcp, NOW);
        reserve(&mut node, &mut counter);
        assert_eq!(node.left(KEY, NOW).unwrap().time, None);

        send_much(&mut other, &mut counter, NOW);
        while index.draw().is_ok() {}
        let alone = node.left(KEY, NOW).unwrap().time.unwrap();
        node.review(NOW);
        reserve(&mut node, &mut counter);
        assert!(node.left(KEY, NOW).unwrap().time.unwrap() < alone / 2);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 6,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn nodes_never_overlap_and_each_only_rises(steps in prop::collection::vec((0..3_usize, 0..4), 24)) {
            let (mut nodes, mut counter) = (<[(Ledger, u32); 3]>::default(), None);
            let mut seen = HashSet::new();
            for (node, action) in steps {
                let (ledger, last) = &mut nodes[node];
                let index = ledger.index(KEY, Usage::Srtcp, NOW);
                match action {
                    0 => ledger.outdate(),
                    1 => reserve(ledger, &mut counter),
                    _ => for drawn in std::iter::from_fn(|| index.draw().ok()).take(70_000) {
                        prop_assert!(std::mem::replace(last, drawn.get()) < drawn.get());
                        // An overlap would be far longer than this sample's step.
                        prop_assert!(drawn.get() % 1024 != 0 || seen.insert(drawn.get()));
                    },
                }
                drop(index);
                ledger.review(NOW);
            }
        }
    }
}
