use super::*;
use crate::{
    keys::Purpose,
    kms::{
        Decision,
        redirect::{Choice, Policy},
    },
    mikey::{OpenError, Opener, SealOptions, Sealer, generate_key},
    xmlsec::tests::signer_and_trust,
};

/// A gateway under the Home KMS's `policy`, and a partner that the KMS learnt of afterwards.
fn under(policy: Policy) -> (Kms, Provisioning) {
    let kms = Kms::new(HOME, true);
    kms.lab.set_policy(policy).unwrap();
    let mut state = Provisioning::new(kms.settings()).unwrap();
    run(&mut state, &[&kms], at(0));
    assert_eq!(state.policy(), policy);
    kms.lab
        .add_external(&Kms::new(PARTNER, false).certificate())
        .unwrap();
    (kms, state)
}

fn to(kms_uri: &str) -> Received {
    unsigned(&redirect(KmsList::Any, only(&[kms_uri])))
}

fn follow(state: &mut Provisioning, received: &Received) -> Result<Decision, Error> {
    state.follow_redirect(received, SERVER, BOB, at(0))
}

fn retry(receiver_kms: &str) -> Decision {
    Decision::Retry(Choice {
        initiator_kms: HOME.into(),
        receiver_kms: receiver_kms.into(),
    })
}

#[test]
fn forbidden_redirects_are_ignored() {
    let (kms, mut state) = under(Policy {
        allow: false,
        ..Policy::default()
    });
    assert!(matches!(
        follow(&mut state, &to(HOME)),
        Err(Error::RedirectIgnored(_))
    ));
    assert!(run(&mut state, &[&kms], at(0)).is_empty());
}

#[test]
fn a_redirect_is_reported_once_even_after_a_restart() {
    let (kms, mut state) = under(Policy::default());
    let received = to(PARTNER);
    for _ in 0..2 {
        assert!(matches!(
            follow(&mut state, &received),
            Err(Error::NoCommonKms("receiver"))
        ));
    }
    let other = state.follow_redirect(&to(HOME), SERVER, "sip:carol@partner.org", at(0));
    assert!(matches!(other, Err(Error::RedirectIgnored(_))));
    assert_eq!(run(&mut state, &[], at(0)), ["redirect"]);
    let mut state = Provisioning::restore(kms.settings(), state.save(), at(0)).unwrap();
    run(&mut state, &[&kms], at(0));
    let [report] = kms.lab.reports().unwrap().try_into().unwrap();
    assert_eq!(
        (&*report.user, &report.attempt),
        (SERVER, &received.redirect().attempt)
    );
}

#[test]
fn a_signature_can_be_required() {
    let (_kms, mut state) = under(Policy {
        require_signed: true,
        ..Policy::default()
    });
    assert!(matches!(
        follow(&mut state, &to(HOME)),
        Err(Error::RedirectIgnored(_))
    ));
    let (signer, trust) = signer_and_trust();
    let xml = to(HOME).redirect().to_xml(Some(&signer)).unwrap();
    let signed = Received::read(xml.as_bytes(), &trust).unwrap();
    assert_eq!(follow(&mut state, &signed).unwrap(), retry(HOME));
    assert!(matches!(
        state.follow_redirect(&signed, SERVER, BOB, at(1)),
        Err(Error::Stale(_))
    ));
}

#[test]
fn an_unknown_certificate_is_requested() {
    let (kms, mut state) = under(Policy {
        request_certificates: true,
        ..Policy::default()
    });
    let (known, unknown) = (to(PARTNER), to("kms.nowhere.org"));
    for received in [&known, &unknown] {
        assert_eq!(follow(&mut state, received).unwrap(), Decision::Pending);
    }
    assert_eq!(
        run(&mut state, &[&kms], at(0)),
        ["cert", "cert", "redirect", "redirect"]
    );
    assert_eq!(follow(&mut state, &known).unwrap(), retry(PARTNER));
    assert!(matches!(
        follow(&mut state, &unknown),
        Err(Error::NoCommonKms(_))
    ));
}

#[test]
fn a_held_redirect_waits_for_the_home_kms() {
    let (kms, mut state) = under(Policy {
        hold: true,
        ..Policy::default()
    });
    let (good, bad) = (to(HOME), to("kms.nowhere.org"));
    assert_eq!(follow(&mut state, &good).unwrap(), Decision::Pending);
    run(&mut state, &[], at(0));
    for received in [&good, &bad] {
        assert_eq!(follow(&mut state, received).unwrap(), Decision::Pending);
    }
    run(&mut state, &[&kms], UnixMillis(START + 1000));
    assert_eq!(follow(&mut state, &good).unwrap(), retry(HOME));
    assert!(matches!(
        follow(&mut state, &bad),
        Err(Error::RedirectIgnored("the Home KMS refused it"))
    ));
}

#[test]
fn a_key_reaches_another_domain_at_the_second_attempt() {
    let (home, mut partner) = (Kms::new(HOME, false), Kms::new(PARTNER, false));
    partner.credentials = partner.lab.add_user(SERVER, &[BOB.into()], true).unwrap();
    home.lab.add_external(&partner.certificate()).unwrap();
    partner.lab.add_external(&home.certificate()).unwrap();
    let mut ours = Provisioning::new(home.settings()).unwrap();
    let identities = vec![BOB.into()];
    let mut bob = Provisioning::new(Settings {
        identities,
        ..partner.settings()
    })
    .unwrap();
    run(&mut ours, &[&home], at(0));
    run(&mut bob, &[&partner], at(0));

    let key = generate_key(Purpose::Pck, &mut rand::rng());
    let (sets, domains) = (ours.key_sets(at(0)), ours.domains(at(0)));
    let send = |choice: Choice| {
        let sealer = Sealer {
            sender: &sets[0],
            key: &key,
            parameters: &Default::default(),
            options: SealOptions {
                hide_identities: true,
                ..SealOptions::default()
            },
        };
        let domain = domains
            .iter()
            .find(|domain| domain.kms_uri == choice.receiver_kms);
        let message = sealer
            .seal(BOB, domain.unwrap(), at(0), &mut rand::rng())
            .unwrap();
        let opener = Opener {
            key_sets: &bob.key_sets(at(0)),
            domains: &bob.domains(at(0)),
            options: Default::default(),
        };
        opener.open(&message, Some(SERVER), at(0))
    };
    let first = ours.known_kmss(SERVER, at(0)).select(None).unwrap();
    let Err(OpenError::UnacceptableKms(parties)) = send(first) else {
        panic!("the receiver has no keys from our KMS");
    };
    let answer = bob
        .known_kmss(BOB, at(0))
        .redirect(BOB, &(*parties).into(), at(0));
    let Ok(Decision::Retry(second)) = follow(&mut ours, &unsigned(&answer)) else {
        panic!("the partner's certificate is held");
    };
    assert_eq!(send(second).unwrap().key.tgk, key.tgk);
}
