//! Turns a batch of writes into transactions.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    ClusterWriter, View,
    key_uses::KeyUses,
    layout::{self, Owner, Shard},
    lock,
    view::Change,
};
use crate::{
    cluster::etcd::{Compare, MAX_COMPARES, MAX_OPS, Op, portions},
    store::{
        Contents, Error, Table, Write,
        row::{Scope, Value},
    },
};

/// Each call may take two shared rows, and those must fit one transaction.
pub(super) const CALLS_PER_COMMIT: usize = 500;
/// The fence, and the least that [`KeyUses`] may need.
const RESERVED_COMPARES: usize = 3;
/// The head, the mark of a staged change, and the least that [`KeyUses`] may need.
const RESERVED_OPS: usize = 4;

/// Finds the bearer in a row of [`Table::Calls`].
pub(crate) type BearerOf = fn(&Write) -> Option<String>;

/// By key, so that the last write to a row wins. Each value says whether it is a secret.
type Rows = BTreeMap<String, Option<(Value, bool)>>;

#[derive(Default)]
struct Plan {
    /// Written only if nobody else has written them since this node last saw them.
    shared: Rows,
    own: Rows,
    keys: KeyUses,
}

impl ClusterWriter {
    /// Makes `writes` durable, all or none, apart from checkpoints and replay marks: those wait for
    /// [`Self::flush`]. After any error but [`Error::Contended`] the outcome is unknown.
    pub(crate) fn commit(&mut self, writes: Vec<Write>, bearer_of: BearerOf) -> Result<(), Error> {
        self.commit_using(writes, BTreeSet::new(), bearer_of)
    }

    /// Like [`Self::commit`], for writes that refer to `keys`. No other node may delete those meanwhile.
    pub(crate) fn commit_using(
        &mut self,
        writes: Vec<Write>,
        keys: BTreeSet<String>,
        bearer_of: BearerOf,
    ) -> Result<(), Error> {
        let writes = self.backlog.defer(writes);
        if writes.is_empty() {
            return Ok(());
        }
        if !self.is_ready() {
            return Err(Error::OutOfContact);
        }
        let mut plan = self.plan(&writes, bearer_of)?;
        plan.keys.named = keys;
        let outcome = self.execute(plan);
        match outcome {
            Ok(()) => self.backlog.supersede(&writes),
            Err(Error::Contended | Error::TooLarge) => {}
            Err(_) => self.mark_in_doubt(writes),
        }
        outcome
    }

    /// Keeps the checkpoints of a batch that cannot be committed. It fails only if it had more.
    pub(crate) fn refuse(&mut self, writes: Vec<Write>, cause: Error) -> Result<(), Error> {
        self.backlog
            .defer(writes)
            .is_empty()
            .then_some(())
            .ok_or(cause)
    }

    /// For changes that are made whether or not etcd answers: they go into [`Self::in_doubt`].
    pub(crate) fn defer_writes(&mut self, writes: Vec<Write>) {
        let writes = self.backlog.defer(writes);
        self.backlog.supersede(&writes);
        self.mark_in_doubt(writes);
    }

    /// Writes anew the rows of calls that etcd may have otherwise, as `current_row` gives them.
    pub(crate) fn rewrite_rows_in_doubt(
        &mut self,
        current_row: impl Fn(Table, &str) -> Vec<Write>,
        bearer_of: BearerOf,
    ) -> Result<(), Error> {
        let (view, mut calls) = (self.cluster.view(), BTreeMap::<String, Vec<_>>::new());
        for (table, name) in &self.in_doubt {
            let call = layout::call_of(name);
            let owner = view.owner(call);
            if owner.is_some_and(|owner| self.assignment.shards.contains(&owner.shard)) {
                let writes = calls.entry(call.into()).or_default();
                writes.extend(current_row(*table, name));
            }
        }
        drop(view);
        let mut calls = calls.into_values().peekable();
        while calls.peek().is_some() {
            let writes = calls.by_ref().take(CALLS_PER_COMMIT).flatten();
            let outcome = self.commit(writes.collect(), bearer_of);
            self.checked(outcome)?;
        }
        self.in_doubt.clear();
        if self.fence.is_some() {
            *lock(&self.cluster.fault) = None;
        }
        Ok(())
    }

    /// Moves whole calls from one of this node's shards to another, all or none.
    pub(super) fn move_calls(
        &mut self,
        calls: &[(String, Contents)],
        from: Shard,
        to: Shard,
    ) -> Result<(), Error> {
        let view = self.cluster.view();
        let mut plan = Plan::default();
        for (&table, rows) in calls.iter().flat_map(|(_, contents)| &contents.0) {
            for (name, value) in rows {
                let moved = Some((value.clone(), table.is_sealed()));
                plan.own
                    .insert(layout::row_key(&from.prefix(), table, name), None);
                plan.own
                    .insert(layout::row_key(&to.prefix(), table, name), moved);
                if table == Table::Calls {
                    let bearer = view.owner(name).and_then(|owner| owner.bearer.clone());
                    plan.set_owner(name, Some(Owner { shard: to, bearer }), &view);
                }
            }
        }
        drop(view);
        self.execute(plan)
    }

    fn mark_in_doubt(&mut self, writes: Vec<Write>) {
        let of_calls = writes.into_iter();
        let of_calls = of_calls.filter(|write| write.table.scope() == Scope::Call);
        self.in_doubt
            .extend(of_calls.map(|write| (write.table, write.name)));
    }

    fn plan(&self, writes: &[Write], bearer_of: BearerOf) -> Result<Plan, Error> {
        let (view, mut plan) = (self.cluster.view(), Plan::default());
        for write in writes {
            let (table, name) = (write.table, write.name.as_str());
            let (rows, prefix) = match table.scope() {
                Scope::Shared => (&mut plan.shared, layout::SHARED.into()),
                Scope::Call | Scope::Checkpoint => {
                    let owner = view.owner(layout::call_of(name));
                    let shard = owner.map_or(self.assignment.shards[0], |owner| owner.shard);
                    if !self.assignment.shards.contains(&shard) {
                        return Err(Error::Contended);
                    }
                    if table == Table::Calls {
                        let bearer = bearer_of(write);
                        let owner = write.value.is_some().then_some(Owner { shard, bearer });
                        plan.set_owner(name, owner, &view);
                    }
                    (&mut plan.own, shard.prefix())
                }
                Scope::Node | Scope::Marks => {
                    (&mut plan.own, layout::node_prefix(&self.cluster.name))
                }
            };
            let value = write.value.clone().map(|value| (value, table.is_sealed()));
            rows.insert(layout::row_key(&prefix, table, name), value);
            if table == Table::Keys {
                plan.set_key_deleted(name, write.is_deletion());
            }
            if table == Table::Bearers && write.value.is_none() {
                plan.shared.insert(layout::SENDERS.to_owned() + name, None);
            }
        }
        Ok(plan)
    }

    fn execute(&mut self, plan: Plan) -> Result<(), Error> {
        let (mut ops, own) = (self.ops(&plan.shared), self.ops(&plan.own));
        ops.extend((!ops.is_empty()).then(|| Op::put(layout::HEAD, Vec::new())));
        ops.extend(
            plan.keys
                .ops(MAX_OPS.saturating_sub(plan.shared.len() + RESERVED_OPS)),
        );
        let shared_ops = ops.len();
        ops.extend_from_slice(&own);
        let is_staged = portions(&ops).count() > 1;
        if is_staged {
            ops.truncate(shared_ops);
            ops.push(self.stage(&own)?);
            if portions(&ops).count() > 1 {
                return Err(Error::TooLarge);
            }
        }
        let mut compares = self.compares(&plan.shared);
        let room = MAX_COMPARES - 1 - compares.len();
        compares.extend(plan.keys.compares(&self.cluster, room)?);
        let revision = self.fenced(compares, &ops)?.revision;
        plan.keys.confirm(&self.cluster);
        for (key, value) in plan.shared {
            self.cluster.view_mut().record_own(Change {
                key,
                value: value.map(|(value, _)| value),
                revision,
            });
        }
        if is_staged {
            // The change is committed. If this fails, the next fence finishes it.
            let unstaged = self.unstage(self.assignment.shards[0], &own);
            let _ = self.checked(unstaged);
        }
        Ok(())
    }

    fn compares(&self, shared: &Rows) -> Vec<Compare> {
        let view = self.cluster.view();
        let recent_messages = layout::row_key(layout::SHARED, Table::RecentMessages, "");
        let contested = shared.iter().filter(|(key, value)| {
            // The fence covers the owners of this node's calls.
            let is_fenced = key.starts_with(layout::OWNERS) && view.revision(key) != 0;
            // Every node deletes the same expired messages, and none need lose that race.
            let is_expiry = key.starts_with(&recent_messages) && value.is_none();
            !is_fenced && !is_expiry
        });
        let compares: Vec<_> = contested
            .map(|(key, _)| Compare::At(key.clone(), view.revision(key)))
            .collect();
        if compares.len() + RESERVED_COMPARES <= MAX_COMPARES {
            return compares;
        }
        vec![Compare::NoneAfter(layout::HEAD.into(), view.applied)]
    }

    fn ops(&self, rows: &Rows) -> Vec<Op> {
        let op = |(key, value): (&String, &Option<(Value, bool)>)| {
            let close =
                |(plain, secret): &(Value, bool)| self.cluster.seal.close(key, *secret, plain);
            Op::set(key.clone(), value.as_ref().map(close))
        };
        rows.iter().map(op).collect()
    }
}

impl Plan {
    /// The last write to a key's row decides.
    fn set_key_deleted(&mut self, key: &str, is_deleted: bool) {
        if is_deleted {
            self.keys.deleted.insert(key.into());
            self.own.insert(layout::use_key(key), None);
        } else if self.keys.deleted.remove(key) {
            self.own.remove(&layout::use_key(key));
        }
    }

    fn set_owner(&mut self, call: &str, owner: Option<Owner>, view: &View) {
        let key = layout::OWNERS.to_owned() + call;
        if view.owner(call) == owner.as_ref() {
            self.shared.remove(&key);
            return;
        }
        if let Some(bearer) = owner.as_ref().and_then(|owner| owner.bearer.as_ref()) {
            let sender = layout::SENDERS.to_owned() + bearer;
            self.shared.insert(sender, Some(Default::default()));
        }
        let value = owner.map(|owner| (layout::json(&owner).into(), false));
        self.shared.insert(key, value);
    }
}
