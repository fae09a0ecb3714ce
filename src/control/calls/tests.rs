//! The call table alone, and edits to it.

use serde_json::json;

use super::{
    edit::{CallEdit, LegChanges},
    record::{CallRecord, LegRecord},
    *,
};
use crate::control::{
    ErrorKind,
    settings::{Limits, Network},
    spec::{CallSpec, LegSpec, RoleSpec},
    test_support::document,
};

struct Fixture {
    calls: CallTable,
    ports: PortAllocator,
}

fn call_spec() -> CallSpec {
    document(json!({"role": "controlling", "media": {"keys": ["gmk"]}}))
}

fn leg_spec(key: &str) -> LegSpec {
    document(json!({"peer": {"media": "127.0.0.1:5000", "floor_key": key}}))
}

impl Fixture {
    /// Two workers. The first has the call `fire`, with the legs `a` and `b` under keys of those names.
    fn new() -> Self {
        let mut fixture = Self {
            calls: CallTable::new(2),
            ports: PortAllocator::new(Network::default(), false),
        };
        let spec = call_spec();
        let settings = CallSettings {
            has_floor_control: spec.has_floor_control([&leg_spec("a")].into_iter()),
            record: CallRecord {
                spec,
                worker: 0,
                mbms: None,
                codec: None,
            },
            binding: None,
        };
        fixture.set_call(Some(settings));
        fixture.set_leg("a", Some("a"));
        fixture.set_leg("b", Some("b"));
        assert_eq!(fixture.calls.confirm(), [("fire".into(), Some(0))]);
        fixture
    }

    fn set_call(&mut self, settings: Option<CallSettings>) {
        self.calls.set_settings(
            &"fire".into(),
            settings.map(Arc::new),
            &mut self.ports,
            Instant::now(),
        );
    }

    fn set_leg(&mut self, leg: &str, key: Option<&str>) {
        let entry = key.map(|key| LegEntry {
            record: LegRecord {
                spec: leg_spec(key),
                placements: Box::default(),
                audio_ssrc: None,
                negotiation: None,
                assignment: None,
            },
            bindings: Box::default(),
            targets: Box::default(),
            role: RoleSpec::Controlling,
        });
        self.calls.set_leg(
            &"fire".into(),
            &leg.into(),
            entry.map(Arc::new),
            &mut self.ports,
        );
    }

    fn legs_under(&self, key: &str) -> String {
        self.calls
            .uses_of(key)
            .iter()
            .map(|it| it.legs.concat())
            .collect()
    }

    fn edit(&self, legs: &[(&str, &str)], limits: &Limits) -> Result<CallEdit, ErrorKind> {
        let legs = legs
            .iter()
            .map(|&(leg, key)| (leg.to_owned(), leg_spec(key)));
        let legs = LegChanges::replacing(self.calls.get("fire"), legs.collect());
        CallEdit::towards(&self.calls, "fire", call_spec(), legs, limits)
            .map_err(|error| error.kind)
    }
}

#[test]
fn a_key_of_the_call_concerns_all_legs_and_a_key_of_a_hop_only_its_own() {
    let mut fixture = Fixture::new();
    assert_eq!(
        ["gmk", "a", "other"].map(|key| fixture.legs_under(key)),
        ["ab", "a", ""]
    );
    fixture.set_leg("a", Some("other"));
    assert_eq!(fixture.calls.present_user_of("a"), None);
    assert_eq!(fixture.legs_under("other"), "a");
}

#[test]
fn a_leg_that_names_a_key_of_its_call_is_listed_once() {
    let mut fixture = Fixture::new();
    fixture.set_leg("b", Some("gmk"));
    assert_eq!(fixture.legs_under("gmk"), "ab");
    fixture.set_leg("b", Some("a"));
    assert_eq!(
        ["gmk", "a"].map(|key| fixture.legs_under(key)),
        ["ab", "ab"]
    );
    assert_eq!(fixture.calls.uses_of("a").len(), 1);
}

#[test]
fn a_rollback_restores_a_removed_call_with_its_counts() {
    let mut fixture = Fixture::new();
    assert_eq!(fixture.calls.emptiest_worker(), 1);
    fixture.set_leg("a", None);
    fixture.set_leg("b", None);
    fixture.set_call(None);
    assert_eq!(fixture.calls.leg_count(), 0);
    assert_eq!(fixture.calls.present_user_of("gmk"), None);

    fixture
        .calls
        .roll_back(0, &mut fixture.ports, Instant::now());
    assert_eq!(fixture.calls.leg_count(), 2);
    assert_eq!(fixture.legs_under("gmk"), "ab");
    assert_eq!(fixture.calls.confirm(), []);
}

#[test]
fn an_edit_holds_only_what_differs() {
    let fixture = Fixture::new();
    let limits = Limits {
        max_legs: 2,
        ..Limits::default()
    };
    assert!(
        fixture
            .edit(&[("a", "a"), ("b", "b")], &limits)
            .unwrap()
            .is_empty()
    );

    let edit = fixture.edit(&[("a", "a"), ("c", "c")], &limits).unwrap();
    assert!(!edit.replans_settings);
    assert!(edit.legs.iter().map(|leg| &*leg.name).eq(["c"]));
    assert_eq!(edit.removed, ["b".into()]);

    let grown = fixture.edit(&[("a", "a"), ("b", "b"), ("c", "c")], &limits);
    assert_eq!(grown.err(), Some(ErrorKind::LimitReached));
}
