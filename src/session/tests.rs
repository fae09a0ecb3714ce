//! Each transition of TS 24.380 9.3.2, on a virtual clock. The messages are computed from 8.3.

use super::*;
use crate::floor::{
    frame::App,
    mcpc::{ConnectFields, SessionType},
};

const CONNECT: &str = "90cc000d000000004d435043010b037369703a7340782e696f000000\
                       030a7369703a6740782e696f00020102050a7369703a6140782e696f";
const DISCONNECT: &str = "91cc0006000000004d435043010b037369703a7340782e696f000000";
const ACCEPTED: u16 = 0;

struct Harness {
    session: Session,
    start: Instant,
    now: Instant,
}

/// A step as hex and an event.
type Seen = (Option<String>, Option<Event>);

fn seen(step: Step) -> Seen {
    (step.message.map(hex::encode), step.event)
}

fn sends(message: &str) -> Seen {
    (Some(message.into()), None)
}

fn reports(event: Event) -> Seen {
    (None, Some(event))
}

fn identity(kind: SessionType, uri: &str) -> SessionIdentity {
    SessionIdentity {
        kind,
        uri: uri.into(),
    }
}

fn connect() -> Connect {
    let identity = identity(SessionType::Prearranged, "sip:s@x.io");
    let fields = ConnectFields {
        group: Some("sip:g@x.io"),
        media_streams: Some([1, 2]),
        inviting_user: Some("sip:a@x.io"),
        ..ConnectFields::default()
    };
    Connect {
        message: mcpc::connect(&identity, fields).unwrap()[..].into(),
        identity,
        t55: Repeats::default(),
        t56: Repeats::default(),
    }
}

fn disconnect_with(cause: u8) -> String {
    format!("91cc0007{}070200{cause:02x}", &DISCONNECT[8..])
}

impl Harness {
    fn free() -> Self {
        let now = Instant::now();
        Self {
            session: Session::default(),
            start: now,
            now,
        }
    }

    /// T55 runs.
    fn connecting() -> Self {
        let mut harness = Self::free();
        harness.execute(Command::Connect(connect())).unwrap();
        harness
    }

    /// T56 runs.
    fn releasing() -> Self {
        let mut harness = Self::connecting();
        harness.disconnect(None).unwrap();
        harness
    }

    fn execute(&mut self, command: Command) -> Result<Seen, CommandError> {
        self.session.execute(command, self.now).map(seen)
    }

    fn disconnect(&mut self, identity: Option<SessionIdentity>) -> Result<Seen, CommandError> {
        self.execute(Command::Disconnect(Disconnect {
            identity,
            ..Disconnect::default()
        }))
    }

    fn acknowledge(&mut self, reason: u16) -> Option<Seen> {
        let packet = hex::decode(format!("82cc0003222222224d4350430602{reason:04x}")).unwrap();
        let reason = mcpc::acknowledgement(App::parse(&packet).unwrap()).unwrap();
        self.session.acknowledge(reason, self.now).map(seen)
    }

    /// What the timers bring within `ms`, each with its milliseconds since the start.
    fn wait(&mut self, ms: u64) -> Vec<(u128, Seen)> {
        let mut steps = Vec::new();
        for _ in 0..ms {
            self.now += Duration::from_millis(1);
            let step = self.session.tick(self.now);
            steps.extend(step.map(|step| ((self.now - self.start).as_millis(), seen(step))));
        }
        steps
    }

    fn restart(&mut self) {
        let stored = serde_json::to_string(self.session.checkpoint()).unwrap();
        self.session = Session::resume(serde_json::from_str(&stored).unwrap(), self.now);
    }

    #[track_caller]
    fn assert_rests_in(&mut self, state: State) {
        assert_eq!(self.wait(10_000), []);
        assert_eq!(self.session.state(), state);
    }
}

#[test]
fn a_new_session_is_free_and_discards_what_has_no_transition() {
    let mut harness = Harness::free();
    assert_eq!(harness.acknowledge(ACCEPTED), None);
    assert_eq!(harness.acknowledge(1), None);
    assert_eq!(harness.execute(Command::Leave), Err(CommandError::Free));
    let named = Some(connect().identity);
    assert_eq!(harness.disconnect(named), Err(CommandError::Free));
    harness.assert_rests_in(State::Free);
}

#[test]
fn a_refer_takes_the_session_into_use_without_a_message() {
    let mut harness = Harness::free();
    harness.session.start_call();
    assert_eq!(harness.acknowledge(1), None);
    harness.assert_rests_in(State::InUse);
}

#[test]
fn an_invitation_or_an_answer_sends_connect_and_starts_t55() {
    for has_referred in [false, true] {
        let mut harness = Harness::free();
        if has_referred {
            harness.session.start_call();
        }
        let step = harness.execute(Command::Connect(connect()));
        assert_eq!(step, Ok(sends(CONNECT)));
        assert_eq!(harness.session.state(), State::InUse);
        assert_eq!(harness.wait(2_000), [(2_000, sends(CONNECT))]);
    }
}

#[test]
fn a_call_that_is_refused_before_any_connect_needs_its_identity() {
    let mut harness = Harness::free();
    harness.session.start_call();
    assert_eq!(harness.disconnect(None), Err(CommandError::NoIdentity));
    assert_eq!(harness.session.state(), State::InUse);
    let named = Some(connect().identity);
    assert_eq!(harness.disconnect(named), Ok(sends(DISCONNECT)));
    assert_eq!(harness.session.state(), State::Releasing);
    assert_eq!(harness.wait(2_000), [(2_000, sends(DISCONNECT))]);
}

#[test]
fn acceptance_stops_t55_and_is_reported_once() {
    let mut harness = Harness::connecting();
    assert_eq!(
        harness.acknowledge(ACCEPTED),
        Some(reports(Event::Accepted))
    );
    assert_eq!(harness.acknowledge(ACCEPTED), Some((None, None)));
    harness.assert_rests_in(State::InUse);
}

#[test]
fn a_refusal_is_mirrored_in_a_disconnect() {
    let causes = [
        (1, Some(0)),
        (2, None),
        (3, Some(1)),
        (4, Some(2)),
        (5, Some(3)),
        (77, None),
    ];
    for (reason, cause) in causes {
        let mut harness = Harness::connecting();
        harness.wait(500);
        let disconnect = cause.map_or(DISCONNECT.into(), disconnect_with);
        let event = Event::Refused(ReasonCode::code(reason));
        let expected = (Some(disconnect.clone()), Some(event));
        assert_eq!(harness.acknowledge(reason), Some(expected));
        assert_eq!(harness.session.state(), State::Releasing);
        assert_eq!(harness.wait(2_000), [(2_500, sends(&disconnect))]);
    }
}

#[test]
fn connect_is_sent_three_times_and_then_given_up_without_a_disconnect() {
    let mut harness = Harness::connecting();
    let expected = [
        (2_000, sends(CONNECT)),
        (4_000, sends(CONNECT)),
        (6_000, reports(Event::ConnectUnanswered)),
    ];
    assert_eq!(harness.wait(6_000), expected);
    harness.assert_rests_in(State::Free);
}

#[test]
fn a_client_that_leaves_gets_no_disconnect() {
    let mut harness = Harness::connecting();
    assert_eq!(harness.execute(Command::Leave), Ok((None, None)));
    assert_eq!(harness.session.identity(), None);
    harness.assert_rests_in(State::Free);
}

#[test]
fn a_release_stops_t55_and_repeats_the_identity_of_the_connect() {
    let mut harness = Harness::connecting();
    harness.wait(500);
    let other = identity(SessionType::Prearranged, "sip:other@x.io");
    assert_eq!(
        harness.disconnect(Some(other)),
        Err(CommandError::OtherCall)
    );
    let step = harness.execute(Command::Disconnect(Disconnect {
        identity: Some(identity(SessionType::None, "sip:s@x.io")),
        cause: Some(ReasonCause::Inactivity),
        t56: None,
    }));
    assert_eq!(step, Ok(sends(&disconnect_with(4))));
    assert_eq!(harness.wait(2_000), [(2_500, sends(&disconnect_with(4)))]);
}

#[test]
fn any_acknowledge_ends_a_release() {
    for reason in [ACCEPTED, 2] {
        let mut harness = Harness::releasing();
        assert_eq!(harness.acknowledge(reason), Some(reports(Event::Released)));
        harness.assert_rests_in(State::Free);
    }
}

#[test]
fn disconnect_is_sent_three_times_whatever_signalling_says_meanwhile() {
    let mut harness = Harness::releasing();
    harness.session.start_call();
    for command in [
        Command::Connect(connect()),
        Command::Disconnect(Disconnect::default()),
        Command::Leave,
    ] {
        assert_eq!(harness.execute(command), Err(CommandError::Releasing));
    }
    let expected = [
        (2_000, sends(DISCONNECT)),
        (4_000, sends(DISCONNECT)),
        (6_000, reports(Event::DisconnectUnanswered)),
    ];
    assert_eq!(harness.wait(6_000), expected);
    harness.assert_rests_in(State::Free);
}

#[test]
fn the_timers_and_counters_can_be_set() {
    let repeats = |interval_ms, limit| Repeats { interval_ms, limit };
    let mut harness = Harness::free();
    let command = Command::Connect(Connect {
        t55: repeats(300, 2),
        t56: repeats(700, 1),
        ..connect()
    });
    harness.execute(command).unwrap();
    assert_eq!(harness.wait(400), [(300, sends(CONNECT))]);
    harness.acknowledge(2).unwrap();
    let expected = [(1_100, reports(Event::DisconnectUnanswered))];
    assert_eq!(harness.wait(5_000), expected);
}

#[test]
fn a_restart_keeps_the_message_and_its_count() {
    for (mut harness, message, end) in [
        (Harness::connecting(), CONNECT, Event::ConnectUnanswered),
        (
            Harness::releasing(),
            DISCONNECT,
            Event::DisconnectUnanswered,
        ),
    ] {
        harness.wait(3_000);
        harness.restart();
        let expected = [(5_000, sends(message)), (7_000, reports(end))];
        assert_eq!(harness.wait(10_000), expected);
    }
}

#[test]
fn a_restart_keeps_the_identity_of_an_accepted_call() {
    let mut harness = Harness::connecting();
    harness.acknowledge(ACCEPTED).unwrap();
    harness.restart();
    harness.assert_rests_in(State::InUse);
    assert_eq!(harness.disconnect(None), Ok(sends(DISCONNECT)));
}
