//! The directory of a node in a cluster: what it must leave to others, and what it takes from them.

use std::sync::Arc;

use super::{
    State,
    call_entry::CallRecord,
    declared::Kind,
    history::Record,
    journal::Effect,
    key_entry::{KeyEntry, KeyVersion},
};
use crate::{
    control::{
        Error, ErrorKind,
        backend::Ownership,
        spec::{BearerSpec, CallSpec},
    },
    keys::Fingerprint,
    media::Name,
    store::{self, Ledger, Table, Write},
};

// Together they fit one transaction, with a guard for each key.
const WIPES_PER_COMMIT: usize = 60;
const EXPIRIES_PER_COMMIT: usize = 1_000;
/// A call stays busy through the pauses of a conversation.
const BUSY_CHECKPOINTS: u32 = 5;

impl State {
    pub(crate) fn join(&mut self, ownership: Arc<dyn Ownership>) {
        self.replay.share();
        self.ownership = ownership;
    }

    pub fn is_draining(&self) -> bool {
        self.draining
    }

    pub fn leg_count(&self) -> usize {
        self.legs.iter().sum()
    }

    /// What uses a key on this node, in words.
    pub fn key_user(&self, name: &str) -> Result<Option<String>, Error> {
        self.key_entry(name)?;
        if self.ownership.own_call_count() > self.calls.len() {
            let cause = "this node has yet to read some of its calls; try again";
            return Err(Error::new(ErrorKind::Contended, cause));
        }
        Ok(self.present_user_of(name))
    }

    /// The calls that an heir is to resume first, if they have changed.
    pub(crate) fn take_busy_calls(&mut self) -> Option<&[Name]> {
        let memory = self.checkpoint_interval() * BUSY_CHECKPOINTS;
        self.busy.take_list(self.now.instant, memory)
    }

    pub(crate) fn ledger(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    /// Like [`Self::take_writes`], for a store that takes index blocks from the ledger itself.
    pub(crate) fn take_rows(&mut self) -> Vec<Write> {
        std::mem::take(&mut self.journal.writes)
    }

    /// Takes in what any node has received under the keys that have been taken up here.
    pub(crate) fn absorb_marks(
        &mut self,
        read: impl FnOnce(&[Fingerprint]) -> Result<Vec<Vec<Write>>, store::Error>,
    ) -> Result<(), store::Error> {
        self.replay.absorb(read)
    }

    pub(crate) fn bearer_in(call: &Write) -> Option<String> {
        Some(call.decode::<CallRecord>().ok()??.spec.mbms?.bearer)
    }

    /// Takes on the shared rows that another node has stored, and lets go of `disowned` calls.
    pub(crate) fn apply_remote(&mut self, rows: &[Write], disowned: &[String]) {
        disowned.iter().for_each(|call| self.give_up_call(call));
        let latest: std::collections::BTreeMap<_, _> = rows
            .iter()
            .map(|row| ((row.table(), row.name()), row))
            .collect();
        // Keys come before the bearers that name them, and go after them.
        let puts = latest.values().filter(|row| !row.is_deletion());
        let deletions = latest.values().rev().filter(|row| row.is_deletion());
        for row in puts.chain(deletions) {
            let (name, damaged): (Name, _) = (row.name().into(), |cause| {
                Error::new(ErrorKind::Storage, cause)
            });
            let outcome = self.attempt("cluster", |state| match row.table() {
                Table::Keys => state.take_in_key(&name, row.decode().map_err(damaged)?),
                Table::KeyHistory | Table::RecentMessages => {
                    if let Some(record) = Record::from_row_name(&name) {
                        state.set_history(record, row.decode().map_err(damaged)?);
                    }
                    Ok(())
                }
                _ => state.take_in_bearer(&name, row.decode().map_err(damaged)?),
            });
            if let Err(error) = outcome {
                tracing::error!(?name, %error, "cannot take on another node's change");
            }
        }
    }

    pub(super) fn node_name(&self) -> Option<String> {
        self.ownership.node_name().map(str::to_owned)
    }

    /// For a call that is not here. It may be on its way, or have just left.
    pub(super) fn missing_call(&self, name: &str) -> Error {
        if self.is_elsewhere(Kind::Call, name) {
            return Error::new(
                ErrorKind::Contended,
                "the call is moving between nodes; try again",
            );
        }
        Error::not_found("call", name)
    }

    /// Whether this node may have a call, which is new unless it is here already.
    pub(super) fn check_node(&self, name: &str, spec: &CallSpec) -> Result<(), Error> {
        if self.is_elsewhere(Kind::Call, name) {
            return Err(self.missing_call(name));
        }
        let is_new = !self.calls.contains_key(name);
        if is_new && self.ownership.is_standby() {
            let cause = "this node is a standby, and no other can take the call";
            return Err(Error::new(ErrorKind::Contended, cause));
        }
        let sender = spec
            .mbms
            .as_ref()
            .and_then(|mbms| self.ownership.other_holder_of(&mbms.bearer));
        let Some(sender) = sender else {
            return Ok(());
        };
        let kind = if is_new {
            ErrorKind::Contended
        } else {
            ErrorKind::Conflict
        };
        let cause = format!(
            "the node {sender:?} sends on this bearer; delete the call and put it anew, and it goes there"
        );
        Err(Error::new(kind, cause).under(["mbms", "bearer"]))
    }

    pub(super) fn refuse_if_sent_elsewhere(&self, bearer: &str) -> Result<(), Error> {
        match self.ownership.other_holder_of(bearer) {
            Some(node) => Err(Error::new(
                ErrorKind::Conflict,
                format!("a call on the node {node:?} uses this bearer; change that first"),
            )),
            None => Ok(()),
        }
    }

    /// Whether the cluster has it, though not from this node: a call elsewhere, or any key or bearer.
    pub(super) fn is_elsewhere(&self, kind: Kind, name: &str) -> bool {
        self.ownership.is_shared()
            && match kind {
                Kind::Key => self.keys.contains_key(name),
                Kind::Bearer => self.bearers.contains_key(name),
                Kind::Call => !self.calls.contains_key(name) && self.ownership.has_call(name),
            }
    }

    /// How many calls may expire, and how many replaced keys be wiped, in one maintenance.
    pub(super) fn chore_limits(&self) -> (usize, usize) {
        if self.ownership.is_shared() {
            (EXPIRIES_PER_COMMIT, WIPES_PER_COMMIT)
        } else {
            (usize::MAX, usize::MAX)
        }
    }

    fn take_in_key(&mut self, name: &Name, entry: Option<KeyEntry>) -> Result<(), Error> {
        let earlier = self.keys.get(name).cloned();
        let known = || earlier.iter().flat_map(|earlier| earlier.materials());
        let Some(mut entry) = entry else {
            self.set_key(name, None);
            let withdrawals = known().map(|material| Effect::Withdraw(material.live.clone()));
            self.journal.effects.extend(withdrawals);
            if self.key_uses.contains_key(name) {
                self.drop_broken_calls();
                self.replan_for_key(name);
            }
            return Ok(());
        };
        // The workers hold the material that this node made, so that must stay.
        let keep_known = |material: &mut KeyVersion| {
            if let Some(same) = known().find(|it| it.live.serial == material.live.serial) {
                *material = same.clone();
            }
        };
        keep_known(&mut entry.current);
        entry
            .previous
            .iter_mut()
            .for_each(|it| keep_known(&mut it.material));
        if self.swap_key(name, Arc::new(entry)).is_some() {
            self.replan_for_key(name);
        }
        Ok(())
    }

    /// The key's change stands even if this fails.
    fn replan_for_key(&mut self, key: &Name) {
        let outcome = self.attempt("cluster", |state| state.refresh_users_of(key, false));
        if let Err(error) = outcome {
            tracing::error!(?key, %error, "calls cannot follow another node's change to a key");
        }
    }

    fn take_in_bearer(&mut self, name: &Name, spec: Option<BearerSpec>) -> Result<(), Error> {
        let Some(spec) = spec else {
            self.set_bearer(name, None);
            self.drop_broken_calls();
            return Ok(());
        };
        self.install_bearer(name, spec)?;
        self.refresh_calls_on(name)
    }
}
