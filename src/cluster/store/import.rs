//! Moves the contents of an embedded store into etcd.

use std::collections::BTreeMap;

use super::{BearerOf, ClusterWriter, layout, pruned};
use crate::{
    cluster::etcd::MAX_COMPARES,
    keys::UnixMillis,
    store::{
        Contents, Error, Ledger, Table, Write,
        row::{Scope, Value},
    },
};

/// A call may need a compare for its name and one for its bearer.
const GROUPS_PER_COMMIT: usize = MAX_COMPARES / 2 - 2;

impl ClusterWriter {
    /// Makes `contents` this node's. Index marks go first, then keys, then calls, so what an
    /// interruption leaves is sound, and a second run completes it. The lease is left to run out,
    /// which keeps other nodes off the calls until the node has had time to start.
    pub(crate) fn import(
        mut self,
        contents: Contents,
        mut ledger: Ledger,
        bearer_of: BearerOf,
    ) -> Result<(), Error> {
        self.refence(|| ())?;
        let present = self.take_watch_batch().rows.into_iter();
        let present: BTreeMap<_, _> = present.map(|it| ((it.table, it.name), it.value)).collect();
        // By whether it is a call's, and by name.
        let mut groups = BTreeMap::<(bool, String), Vec<Write>>::new();
        for (table, rows) in contents.0 {
            for (name, value) in rows {
                let of_call = matches!(table.scope(), Scope::Call | Scope::Checkpoint);
                let group = if of_call {
                    layout::call_of(&name)
                } else {
                    &name
                };
                let (group, value) = ((of_call, group.to_owned()), Some(value));
                let write = Write { table, name, value };
                let stored = present.get(&(table, write.name.clone()));
                if matches!(table, Table::KeyHistory | Table::RecentMessages) {
                    // Such a row is a time, and the later one refuses all that the earlier does.
                    let time = |value: &Option<Value>| {
                        serde_json::from_slice::<UnixMillis>(value.as_ref()?).ok()
                    };
                    if stored.and_then(time) < time(&write.value) {
                        groups.entry(group).or_default().push(write);
                    }
                } else if stored != Some(&write.value) {
                    if stored.is_some_and(Option::is_some) || self.is_foreign(&write, bearer_of) {
                        return Err(Error::Clash(format!("{}.{}", table.label(), write.name)));
                    }
                    groups.entry(group).or_default().push(write);
                }
            }
        }
        pruned::check_import(&self.cluster, ledger.pruned())?;
        self.keeps_lease = true;
        ledger.request_all();
        self.reserve(&mut ledger)?;
        pruned::import(&self.cluster, ledger.pruned())?;
        let mut groups = groups.into_values().peekable();
        while groups.peek().is_some() {
            let writes = groups.by_ref().take(GROUPS_PER_COMMIT).flatten();
            self.commit(writes.collect(), bearer_of)?;
        }
        self.flush()?;
        (!self.is_full()).then_some(()).ok_or(Error::Full)
    }

    /// Whether it is a call whose name or bearer another node has.
    fn is_foreign(&self, write: &Write, bearer_of: BearerOf) -> bool {
        let view = self.cluster.view();
        let holders = || {
            let sender = bearer_of(write).and_then(|bearer| view.holder_of_bearer(&bearer));
            view.holder_of_call(&write.name).into_iter().chain(sender)
        };
        write.table == Table::Calls && holders().any(|holder| holder != view.name())
    }
}
