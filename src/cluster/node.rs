//! The gateway as one node of several: follows the others' changes, and takes calls over or hands
//! them over. All of it runs on the control thread, between batches.

use std::sync::Arc;

use super::ClusterSettings;
use super::vrrp::{Claim, PriorityFile};

use super::store::{Cluster, Member};
use crate::{
    control::{
        Directory, Notice, Settings, StartError, backend::Backend, spec::Declared, state::Arrival,
        thread::Control,
    },
    net,
    store::{self, Gap, Store},
};

/// Nodes that start together may collide on what their files declare.
const DECLARE_ATTEMPTS: usize = 8;

pub(crate) struct Node {
    priority: Option<PriorityFile>,
    pub(super) member: Member,
    has_warned: bool,
}

impl Node {
    pub fn join(
        settings: &Settings,
        cluster: &ClusterSettings,
        directory: &mut Directory,
        is_restored: bool,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Result<Self, StartError> {
        let folder = &settings.state.dir;
        if Store::exists(folder) {
            tracing::warn!(folder = %folder.display(), "the embedded store is ignored; `mcx-gateway migrate` moves it into etcd");
        }
        let options = cluster.options(settings).map_err(StartError::Declared)?;
        let member = Member::join(options, wake)?;
        if is_restored {
            member.assume_restore();
        }
        directory
            .restore(member.read_own_rows()?, Gap::default(), is_restored)
            .map_err(StartError::Resume)?;
        directory.join(member.cluster().clone());
        Ok(Self {
            priority: cluster.floating.then(|| PriorityFile::new(folder.clone())),
            member,
            has_warned: false,
        })
    }

    pub fn cluster(&self) -> Arc<Cluster> {
        self.member.cluster().clone()
    }

    /// Takes on what other nodes have changed.
    pub(super) fn follow(&mut self, control: &mut Control) {
        let (news, now) = (self.member.take_news(), net::now());
        control.directory.set_time(now);
        if news.has_lost_writes {
            control.directory.ledger().renew(now.unix_millis());
            self.impose(control);
        }
        if self.member.notice_replacement() {
            give_up_calls(&mut control.directory);
            self.impose(control);
        }
        if !(news.rows.is_empty() && news.disowned.is_empty()) {
            control.directory.take_in(&news.rows, &news.disowned);
            self.impose(control);
        }
        self.member.settle();
        let moves = news.moved.into_iter().map(|(call, node)| {
            let notice = Notice::new("call.moved", now);
            notice.with("call", call).with("node", node)
        });
        let nodes = news.nodes.into_iter().map(|(node, came)| {
            Notice::new(if came { "node.joined" } else { "node.left" }, now).with("node", node)
        });
        // An error only says that nobody listens.
        moves
            .chain(nodes)
            .for_each(|notice| _ = control.subscribers.send(Arc::new(notice)));
    }

    /// Puts into force changes that must not be taken back. Their rows are written afterwards.
    pub(super) fn impose(&mut self, control: &mut Control) {
        // The next upkeep fetches what this does not.
        let _ = self.prepare_keys(&mut control.directory);
        self.member.owe(control.directory.take_rows());
        if let Err(error) = control.deliver() {
            tracing::error!(%error, "a change from the cluster has not reached every worker");
        }
    }

    /// Fetches index blocks and replay marks for the keys that have been taken up.
    pub(super) fn prepare_keys(&mut self, directory: &mut Directory) -> Result<(), store::Error> {
        self.member.reserve(directory.ledger())?;
        directory.absorb_marks(|keys| self.member.read_marks(keys))
    }

    fn recover(&mut self, control: &mut Control) -> Result<(), store::Error> {
        let give_up = || give_up_calls(&mut control.directory);
        let refenced = self.member.refence(give_up);
        self.impose(control);
        self.follow(control);
        refenced
    }

    pub(super) fn resolve_doubts(&mut self, directory: &Directory) -> Result<(), store::Error> {
        let restate = |table, name: &str| directory.restate(table, name);
        self.member.resolve_doubts(restate, Directory::bearer_in)
    }

    fn carry_on(&mut self, control: &mut Control) -> Result<(), store::Error> {
        if self.member.may_recover() {
            self.recover(control)?;
            self.adopt(control, None)?;
        }
        if !self.member.is_ready() {
            return Ok(());
        }
        self.member.record_restore()?;
        self.resolve_doubts(&control.directory)?;
        if control.directory.is_draining() {
            self.member.publish()?;
            if self.member.has_heir() {
                self.hand_over(control)?;
            }
            return Ok(());
        }
        while let Some(node) = self.member.inherit()? {
            tracing::info!(from = node, "taking over");
            self.follow(control);
            self.adopt(control, Some(&node))?;
        }
        self.resolve_doubts(&control.directory)?;
        self.member.drop_empty_shards()?;
        self.member.take_free_seat()
    }

    pub(super) fn show_claim(&mut self, is_leaving: bool) {
        let claim = match (self.member.is_seated(), self.member.is_ready()) {
            _ if is_leaving => Claim::Leaving,
            (true, true) => Claim::Serving,
            (true, false) => Claim::ServingWithoutEtcd,
            (false, _) => Claim::Standby,
        };
        self.priority.iter_mut().for_each(|file| file.set(claim));
    }
}

fn give_up_calls(directory: &mut Directory) {
    let calls = directory.call_count();
    if calls > 0 {
        tracing::warn!(
            calls,
            "giving up the calls, which another node has taken over"
        );
    }
    directory.give_up_calls();
}

impl Backend for Node {
    /// Few enough that each shared row can have a guard of its own.
    fn batch_size(&self) -> usize {
        48
    }

    fn begin(&mut self, control: &mut Control, declared: Declared) -> Result<(), StartError> {
        self.recover(control)?;
        let calls = self.member.load_new_shards()?;
        let resumed = control.directory.adopt(calls, Arrival::Restart);
        resumed.map_err(StartError::Resume)?;
        self.impose(control);
        let mut outcome = Ok(());
        for _ in 0..DECLARE_ATTEMPTS {
            self.tend(control);
            control.declare(declared.clone())?;
            outcome = self.commit(control);
            control.deliver().map_err(StartError::Resume)?;
            if outcome.is_ok() {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(rand::random_range(
                50..400,
            )));
        }
        Ok(outcome?)
    }

    fn commit(&mut self, control: &mut Control) -> Result<(), store::Error> {
        let directory = &mut control.directory;
        let (prepared, writes) = (self.prepare_keys(directory), directory.take_rows());
        let outcome = match prepared {
            Ok(()) => self.member.commit(writes, Directory::bearer_in),
            Err(error) => self.member.refuse(writes, error),
        };
        outcome.inspect_err(|_| directory.abort())
    }

    fn flush(&mut self, directory: &mut Directory) {
        self.note_busy_calls(directory);
        // What is not written now stays for the next time.
        let _ = self.member.flush();
    }

    fn tend(&mut self, control: &mut Control) {
        self.follow(control);
        let (calls, legs) = (
            control.directory.call_count(),
            control.directory.leg_count(),
        );
        let is_draining = control.directory.is_draining();
        self.member.cluster().report(calls, legs, is_draining);
        match self.carry_on(control) {
            Err(store::Error::Contended) => {}
            Err(error) if !self.has_warned => {
                tracing::warn!(%error, "changes are refused until this passes; calls go on");
                self.has_warned = true;
            }
            _ => self.has_warned &= !self.member.is_ready(),
        }
        self.show_claim(is_draining && !self.member.is_seated());
        control.store_is_failing = !self.member.is_ready() || self.member.is_full();
    }
}
