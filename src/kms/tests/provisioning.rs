use std::time::Duration;

use super::*;
use crate::kms::{Certificate, Message, Saved};

fn periods(state: &Provisioning, now: UnixMillis) -> Vec<u64> {
    state
        .key_sets(now)
        .iter()
        .map(|set| set.period().0 - PERIOD)
        .collect()
}

fn domains(state: &Provisioning, now: UnixMillis) -> Vec<String> {
    state
        .domains(now)
        .into_iter()
        .map(|domain| domain.kms_uri)
        .collect()
}

fn wait(state: &Provisioning, now: UnixMillis) -> UnixMillis {
    match state.next(now) {
        Next::Wait(until) => until,
        other => panic!("{other:?}"),
    }
}

fn restart(state: &Provisioning, settings: Settings, now: UnixMillis) -> Provisioning {
    let saved: Saved = serde_json::from_slice(&serde_json::to_vec(&state.save()).unwrap()).unwrap();
    Provisioning::restore(settings, saved, now).unwrap()
}

fn started(kms: &Kms, settings: Settings) -> Provisioning {
    let mut state = Provisioning::new(settings).unwrap();
    assert_eq!(
        run(&mut state, &[kms], at(0)),
        ["init", "keyprov", "certcache"]
    );
    state
}

#[test]
fn keys_are_renewed_before_their_period_ends() {
    let kms = Kms::new(HOME, false);
    let refresh = Duration::from_secs(100 * 3600);
    let mut state = started(
        &kms,
        Settings {
            refresh,
            ..kms.settings()
        },
    );
    assert_eq!(periods(&state, at(0)), [0]);
    assert_eq!(wait(&state, at(0)), at(18));
    assert_eq!(run(&mut state, &[&kms], at(18)), ["keyprov"]);
    assert_eq!(periods(&state, at(18)), [0, 1]);
    assert_eq!(wait(&state, at(24)), at(42));
    assert_eq!(periods(&state, at(41)), [0, 1]);
    assert_eq!(run(&mut state, &[&kms], at(42)), ["keyprov"]);
    assert_eq!(periods(&state, at(42)), [1, 2]);
    assert!(periods(&state, at(96)).is_empty());
}

#[test]
fn an_outage_backs_off_and_takes_no_keys_even_across_a_restart() {
    let kms = Kms::new(HOME, false);
    let mut state = restart(&started(&kms, kms.settings()), kms.settings(), at(1));
    let mut now = at(1);
    let waits = [(); 11].map(|()| {
        run(&mut state, &[], now);
        let before = now;
        now = wait(&state, now);
        (now.0 - before.0) / 1000
    });
    assert_eq!(waits, [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300]);
    assert_eq!(periods(&state, now), [0]);
    assert_eq!(
        state.status(now)[0].errors[0],
        "init: cannot reach the KMS: down"
    );
    run(&mut state, &[&kms], now);
    assert!(state.status(now)[0].errors.is_empty());
    assert_eq!(
        run(&mut state, &[&kms], at(0)).len(),
        3,
        "a clock that is put back ends the wait"
    );
}

#[test]
fn the_transport_key_is_renewed_despite_a_lost_response_and_a_restart() {
    let kms = Kms::new(HOME, true);
    let bootstrap = kms.session(Role::Home);
    let lost = kms.exchange(&bootstrap, &Request::Init, at(0)).unwrap();
    let state = started(&kms, kms.settings());
    let old = kms.exchange(&bootstrap, &Request::Init, at(0));
    assert!(matches!(old, Err(Error::Status { status: 401, .. })));

    let trk = |state: &Provisioning, now| match state.next(now) {
        Next::Fetch(fetch) => fetch.session.protection.unwrap().trk,
        other => panic!("{other:?}"),
    };
    let mut state = restart(&state, kms.settings(), at(24));
    assert_eq!(Some(trk(&state, at(24))), lost.renewal.trk);
    run(&mut state, &[&kms], at(24));
    assert_eq!(periods(&state, at(24)), [0, 1]);
    assert_ne!(Some(trk(&state, at(25))), lost.renewal.trk);

    let mut settings = kms.settings();
    settings.online[0].protection = kms.lab.add_user(SERVER, &[], true).unwrap().protection;
    let configured = settings.online[0].protection.clone().unwrap().trk;
    assert_eq!(trk(&restart(&state, settings, at(25)), at(25)), configured);
}

#[test]
fn what_is_revoked_stays_revoked_and_a_migration_kms_stands_in() {
    let (home, partner) = (Kms::new(HOME, false), Kms::new(PARTNER, false));
    let backup = Kms::with_encoding("kms.backup.org", false, UidEncoding::Hex);
    home.lab.add_external(&partner.certificate()).unwrap();
    let mut settings = home.settings();
    settings.online.push(backup.session(Role::Migration));
    let mut state = Provisioning::new(settings.clone()).unwrap();
    let requests = run(&mut state, &[&home, &backup], at(0));
    assert_eq!(
        requests,
        ["init", "keyprov", "certcache", "init", "keyprov"]
    );
    assert_eq!(state.domains(at(0))[0], *backup.lab.domain());
    assert_eq!(state.known_kmss(SERVER, at(0)).external, [PARTNER]);

    let old_keys = home.document(&key_prov(at(0)), at(0));
    home.lab.revoke_user(SERVER).unwrap();
    home.lab.revoke_external(PARTNER).unwrap();
    run(&mut state, &[&home, &backup], at(1));
    let mut state = restart(&state, settings, at(1));
    for file in [old_keys.into_bytes(), partner.certificate()] {
        assert!(matches!(
            state.load(&file, None, at(1)),
            Err(Error::Revoked(_))
        ));
    }
    assert_eq!(domains(&state, at(1)), ["kms.backup.org", HOME]);
    let choice = state.known_kmss(SERVER, at(1)).select(None).unwrap();
    assert_eq!(choice.initiator_kms, "kms.backup.org");
}

#[test]
fn a_kms_speaks_only_for_itself_and_the_cache_can_withdraw() {
    let (kms, partner) = (Kms::new(HOME, false), Kms::new(PARTNER, false));
    let mut state = Provisioning::new(kms.settings()).unwrap();
    let answer = |state: &mut Provisioning, message: Message, now| {
        let Next::Fetch(fetch) = state.next(now) else {
            panic!()
        };
        state.complete(&fetch, Ok(message.into()), now)
    };
    let foreign = vec![Certificate::of(partner.lab.domain())];
    let init = Message::Init {
        certificates: foreign.clone(),
        policy: None,
    };
    assert!(matches!(
        answer(&mut state, init, at(0)),
        Err(Error::Mismatch(_))
    ));
    assert!(domains(&state, at(0)).is_empty());

    let init = kms
        .exchange(&kms.session(Role::Home), &Request::Init, at(1))
        .unwrap();
    answer(&mut state, init.message, at(1)).unwrap();
    assert!(matches!(
        answer(&mut state, Message::KeyProv(Vec::new()), at(1)),
        Err(Error::NoKeySet(_))
    ));
    answer(
        &mut state,
        Message::CertCache {
            number: Some(9),
            certificates: foreign,
        },
        at(1),
    )
    .unwrap();
    assert_eq!(domains(&state, at(1)), [HOME, PARTNER]);
    assert_eq!(
        run(&mut state, &[&kms], at(2)),
        ["init", "keyprov", "certcache", "certcache"]
    );
    assert_eq!(domains(&state, at(2)), [HOME]);
}

#[test]
fn a_new_certificate_brings_new_keys() {
    let (old, new) = (Kms::new(HOME, false), Kms::new(HOME, false));
    let mut state = started(&old, old.settings());
    for (hour, kms) in [(1, &new), (2, &old)] {
        run(&mut state, &[kms], at(hour));
        let sets = state.key_sets(at(hour));
        assert_eq!((sets.len(), sets[0].domain()), (1, kms.lab.domain()));
    }
}

#[test]
fn a_closed_network_is_provisioned_from_files() {
    let kms = Kms::new(HOME, true);
    let settings = Settings {
        online: Vec::new(),
        offline: vec![kms.session(Role::Home)],
        ..kms.settings()
    };
    let mut state = Provisioning::new(settings).unwrap();
    let keys = |day: u64| {
        kms.document(&key_prov(at(24 * day)), at(24 * day))
            .into_bytes()
    };
    assert!(matches!(
        state.load(&keys(0), Some(HOME), at(0)),
        Err(Error::NoCertificate(_))
    ));
    let certificate = Certificate {
        valid_to: Some(at(60)),
        ..Certificate::of(kms.lab.domain())
    };
    state
        .load(certificate.to_xml(HOME).as_bytes(), None, at(0))
        .unwrap();
    for day in 0..3 {
        state.load(&keys(day), Some(HOME), at(0)).unwrap();
    }
    assert!(matches!(state.next(at(0)), Next::Idle));
    let held = [0, 20, 30, 50, 61].map(|hour| periods(&state, at(hour)));
    assert_eq!(held, [&[0][..], &[0, 1], &[0, 1], &[1, 2], &[]]);
}

#[test]
fn settings_are_checked() {
    let session = |kms_uri: &str, role| Session {
        kms_uri: kms_uri.into(),
        role,
        user: SERVER.into(),
        protection: None,
    };
    for (online, cause) in [
        (vec![session(HOME, Role::Migration)], "exactly one"),
        (
            vec![session(HOME, Role::Home), session(HOME, Role::Migration)],
            "twice",
        ),
        (
            vec![session(HOME, Role::Home), session(PARTNER, Role::External)],
            "never asked",
        ),
        (vec![session("a b", Role::Home)], "white space"),
    ] {
        let settings = Settings {
            identities: vec![SERVER.into()],
            online,
            ..Settings::default()
        };
        assert!(
            Provisioning::new(settings)
                .unwrap_err()
                .to_string()
                .contains(cause)
        );
    }
}
