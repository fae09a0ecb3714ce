//! The planner on bare tables.

use serde_json::{Value, json};

use super::*;
use crate::{
    control::{
        Settings,
        calls::edit::LegChanges,
        keys::replay::ReplayTables,
        spec::CallSpec,
        test_support::{document, key_document, now, put_key},
        transaction::Effect,
    },
    store::Ledger,
};

struct Tables {
    settings: Settings,
    keys: KeyTable,
    bearers: BearerTable,
    calls: CallTable,
    ports: PortAllocator,
    ledger: Ledger,
    replay: ReplayTables,
    transaction: Transaction,
}

impl Tables {
    /// With the CSKs `k0` to `k3`.
    fn new() -> Self {
        let settings = Settings::default();
        let mut keys = KeyTable::default();
        for number in 0..4 {
            let key = key_document(&format!("2a00000{number}"), number);
            put_key(
                &mut keys,
                &format!("k{number}"),
                key,
                &mut Transaction::new(now()),
            );
        }
        Self {
            keys,
            bearers: BearerTable::default(),
            calls: CallTable::new(1),
            ports: PortAllocator::new(settings.network.clone(), false),
            ledger: Ledger::default(),
            replay: ReplayTables::new(settings.replay_window()),
            transaction: Transaction::new(now()),
            settings,
        }
    }

    /// A planner on a new transaction.
    fn planner(&mut self) -> Planner<'_> {
        self.transaction = Transaction::new(now());
        Planner {
            network: &self.settings.network,
            keys: &self.keys,
            bearers: &self.bearers,
            calls: &mut self.calls,
            ports: &mut self.ports,
            contexts: CryptoContexts {
                ledger: &mut self.ledger,
                replay: &mut self.replay,
                now: self.transaction.unix_millis(),
            },
            transaction: &mut self.transaction,
            is_shared: true,
        }
    }

    fn put(&mut self, legs: Value) {
        let spec: CallSpec = document(json!({"role": "controlling"}));
        let legs = LegChanges::replacing(self.calls.get("fire"), document(legs));
        let edit = CallEdit::towards(&self.calls, "fire", spec, legs, &self.settings.limits);
        self.planner().place(edit.unwrap()).unwrap();
    }

    fn leg(&self, name: &str) -> LegRecord {
        self.calls.get("fire").unwrap().legs[name].record.clone()
    }

    fn rows(&self) -> Vec<(Table, &str, bool)> {
        let rows = self.transaction.rows.iter();
        rows.map(|row| (row.table(), row.name(), row.is_deletion()))
            .collect()
    }

    fn command_count(&self) -> usize {
        let effects = self.transaction.effects.iter();
        effects
            .filter(|effect| matches!(effect, Effect::Command(..)))
            .count()
    }
}

fn leg(port: u16, key: &str) -> Value {
    json!({"peer": {"media": format!("127.0.0.1:{port}"), "floor": format!("127.0.0.1:{}", port + 2), "floor_key": key}})
}

#[test]
fn a_change_to_one_leg_writes_one_row_and_keeps_its_ports_and_ssrcs() {
    let mut tables = Tables::new();
    tables.put(json!({"a": leg(5000, "k0"), "b": leg(5010, "k1")}));
    assert_eq!(
        tables.rows(),
        [
            (Table::Calls, "fire", false),
            (Table::Legs, "fire/a", false),
            (Table::Legs, "fire/b", false)
        ]
    );
    let before = tables.leg("b").placements[0].clone();

    tables.put(json!({"a": leg(5000, "k0"), "b": leg(5020, "k1")}));
    assert_eq!(tables.rows(), [(Table::Legs, "fire/b", false)]);
    assert_eq!(tables.command_count(), 1);
    assert!(tables.leg("b").placements[0] == before);
}

#[test]
fn a_hop_keeps_its_last_two_keys_as_former_ones() {
    let mut tables = Tables::new();
    for key in ["k0", "k1", "k2", "k3"] {
        tables.put(json!({"a": leg(5000, key)}));
    }
    let leg = tables.leg("a");
    assert!(leg.key_names().map(|name| &**name).eq(["k3", "k2", "k1"]));
}

#[test]
fn a_call_that_is_given_up_keeps_its_rows_and_one_that_is_removed_does_not() {
    let mut tables = Tables::new();
    tables.put(json!({"a": leg(5000, "k0")}));
    tables.planner().give_up_call(&"fire".into());
    assert_eq!((tables.rows().len(), tables.command_count()), (0, 1));

    tables.put(json!({"a": leg(5000, "k0")}));
    tables
        .planner()
        .remove_call(&"fire".into(), Event::CallDeleted);
    assert_eq!(
        tables.rows(),
        [
            (Table::Legs, "fire/a", true),
            (Table::LegCheckpoints, "fire/a", true),
            (Table::Calls, "fire", true),
            (Table::CallCheckpoints, "fire", true)
        ]
    );
    tables.ports.take_socket_changes();
    assert_eq!(tables.ports.open_count(), 0);
}
