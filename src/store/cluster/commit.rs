//! Turns a batch of writes into transactions.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{
    Member, View,
    layout::{self, Owner},
    view::Change,
};
use crate::store::{
    Error, Table, Write,
    etcd::{Guard, LeaseId, MAX_GUARDS, Op, portions},
    row::{Scope, Value},
};

/// Replay marks that have not been written for this long are dropped by etcd.
const MARKS_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
/// The marks of one such period share a lease.
const MARKS_PERIOD: Duration = Duration::from_secs(3600);

/// Finds the bearer in a row of [`Table::Calls`].
pub type BearerOf = fn(&Write) -> Option<String>;

/// By key, so that the last write to a row wins. Each value says whether it is a secret.
type Rows = BTreeMap<String, Option<(Value, bool)>>;

#[derive(Default)]
struct Plan {
    /// Written only if nobody else has written them since this node last saw them.
    shared: Rows,
    own: Rows,
}

impl Member {
    /// Makes `writes` durable, all or none, apart from checkpoints and replay marks: those wait for
    /// [`Self::flush`]. After any error but [`Error::Contended`] the outcome is unknown.
    pub fn commit(&mut self, writes: Vec<Write>, bearer_of: BearerOf) -> Result<(), Error> {
        let writes = self.defer(writes);
        if writes.is_empty() {
            return Ok(());
        }
        if !self.is_ready() {
            return Err(Error::OutOfContact);
        }
        let plan = self.plan(&writes, bearer_of)?;
        let outcome = self.carry_out(plan);
        match outcome {
            Ok(()) => writes.into_iter().for_each(|write| {
                self.backlog.remove(&(write.table, write.name));
            }),
            Err(Error::Contended | Error::TooLarge) => {}
            Err(_) => self.doubt(writes),
        }
        outcome
    }

    /// Keeps the checkpoints of a batch that cannot be committed. It fails only if it had more.
    pub fn refuse(&mut self, writes: Vec<Write>, cause: Error) -> Result<(), Error> {
        self.defer(writes).is_empty().then_some(()).ok_or(cause)
    }

    /// For changes that are made whether or not etcd answers: they go into [`Self::doubtful`].
    pub fn owe(&mut self, writes: Vec<Write>) {
        let writes = self.defer(writes);
        for write in &writes {
            self.backlog.remove(&(write.table, write.name.clone()));
        }
        self.doubt(writes);
    }

    /// Writes anew the rows of calls that etcd may have otherwise, as `restate` gives them.
    pub fn resolve_doubts(
        &mut self,
        restate: impl Fn(Table, &str) -> Vec<Write>,
        bearer_of: BearerOf,
    ) -> Result<(), Error> {
        if self.doubtful.is_empty() {
            return Ok(());
        }
        let view = self.cluster.view();
        let rows = self.doubtful.iter().filter(|(_, name)| {
            view.owner(layout::call_of(name))
                .is_some_and(|owner| self.holding.shards.contains(&owner.shard))
        });
        let writes = rows
            .flat_map(|(table, name)| restate(*table, name))
            .collect();
        drop(view);
        let outcome = self.commit(writes, bearer_of);
        self.checked(outcome).map(|()| self.doubtful.clear())
    }

    /// Writes the checkpoints and replay marks that have gathered. They need not be atomic.
    pub fn flush(&mut self) -> Result<(), Error> {
        if self.backlog.is_empty() {
            return Ok(());
        }
        if !self.is_ready() {
            return Err(Error::OutOfContact);
        }
        let (lease, cluster) = (self.marks_lease()?, self.cluster.clone());
        let view = cluster.view();
        let op = |((table, name), value): (&(Table, String), &Option<Value>)| {
            let (key, lease) = if table.scope() == Scope::Marks {
                (layout::marks_prefix(name) + &cluster.name, lease)
            } else {
                let shard = view.owner(layout::call_of(name))?.shard;
                let key = layout::row_key(&shard.prefix(), *table, name);
                (self.holding.shards.contains(&shard)).then_some((key, LeaseId::default()))?
            };
            let Some(value) = value else {
                return Some(Op::Delete(key));
            };
            let value = cluster.seal.close(&key, table.is_sealed(), value);
            Some(Op::Put(key, value, lease))
        };
        let ops: Vec<_> = self.backlog.iter().filter_map(op).collect();
        drop(view);
        portions(&ops)
            .try_for_each(|portion| self.fenced(Vec::new(), portion).map(drop))
            .inspect_err(|_| self.marks_lease = None)?;
        self.backlog.clear();
        Ok(())
    }

    fn marks_lease(&mut self) -> Result<LeaseId, Error> {
        let present = self.marks_lease;
        if let Some((lease, _)) = present.filter(|(_, since)| since.elapsed() < MARKS_PERIOD) {
            return Ok(lease);
        }
        let lease = self.checked(self.cluster.etcd.grant(MARKS_LIFETIME))?;
        self.marks_lease = Some((lease, Instant::now()));
        Ok(lease)
    }

    /// Moves to the backlog what belongs there, and returns the rest.
    fn defer(&mut self, mut writes: Vec<Write>) -> Vec<Write> {
        let can_wait = |write: &mut Write| match write.table.scope() {
            Scope::Checkpoint => write.value.is_some(),
            scope => scope == Scope::Marks,
        };
        let deferred = writes.extract_if(.., can_wait);
        self.backlog
            .extend(deferred.map(|it| ((it.table, it.name), it.value)));
        writes
    }

    fn doubt(&mut self, writes: Vec<Write>) {
        let of_calls = writes.into_iter();
        let of_calls = of_calls.filter(|write| write.table.scope() == Scope::Call);
        self.doubtful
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
                    let shard = owner.map_or(self.holding.shards[0], |owner| owner.shard);
                    if !self.holding.shards.contains(&shard) {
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
            if table == Table::Bearers && write.value.is_none() {
                plan.shared.insert(layout::SENDERS.to_owned() + name, None);
            }
        }
        Ok(plan)
    }

    fn carry_out(&mut self, plan: Plan) -> Result<(), Error> {
        let (mut ops, own) = (self.ops(&plan.shared), self.ops(&plan.own));
        ops.extend((!ops.is_empty()).then(|| Op::put(layout::HEAD, Vec::new())));
        let (guards, shared_ops) = (self.guards(&plan.shared), ops.len());
        ops.extend_from_slice(&own);
        let is_staged = portions(&ops).count() > 1;
        if is_staged {
            ops.truncate(shared_ops);
            ops.push(self.stage(&own)?);
            if portions(&ops).count() > 1 {
                return Err(Error::TooLarge);
            }
        }
        let revision = self.fenced(guards, &ops)?.revision;
        for (key, value) in plan.shared {
            self.cluster.view_mut().record_own(Change {
                key,
                value: value.map(|(value, _)| value),
                revision,
            });
        }
        if is_staged {
            // The change is committed. If this fails, the next fence finishes it.
            let unstaged = self.unstage(self.holding.shards[0], &own);
            let _ = self.checked(unstaged);
        }
        Ok(())
    }

    fn guards(&self, shared: &Rows) -> Vec<Guard> {
        let view = self.cluster.view();
        // The fence covers the owners of this node's calls.
        let contested = shared
            .keys()
            .filter(|key| !key.starts_with(layout::OWNERS) || view.revision(key) == 0);
        let guards: Vec<_> = contested
            .map(|key| Guard::At(key.clone(), view.revision(key)))
            .collect();
        if guards.len() < MAX_GUARDS {
            return guards;
        }
        vec![Guard::NoneAfter(layout::HEAD.into(), view.applied)]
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
