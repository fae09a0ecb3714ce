//! The `handset` command against the real binary.

use std::process::Stdio;

use mcx_gateway::internal::keys::Purpose;
use serde_json::json;

use crate::support::*;

fn words<'a>(config: &'a str, more: &'a str) -> Vec<&'a str> {
    ["handset", "--config", config]
        .into_iter()
        .chain(more.split(' '))
        .collect()
}

#[test]
fn one_handset_hears_the_tone_of_another_and_both_clean_up() {
    let (process, api) = Process::start("");
    let [config, heard] =
        ["gateway.toml", "heard.wav"].map(|it| process.path(it).display().to_string());
    let listening = format!("yard --user bob --record {heard}");
    let mut bob = command(&words(&config, &listening));
    let bob = bob.stdout(Stdio::piped()).spawn().unwrap();
    let (code, told, said) = run(&words(
        &config,
        "yard --user alice --tone 1000 --duration 1",
    ));
    assert!(
        code == 0 && told.contains("alice has sent 50 voice packets"),
        "{told}{said}"
    );
    let bob = bob.wait_with_output().unwrap();
    let told = String::from_utf8(bob.stdout).unwrap();
    assert!(
        bob.status.success() && told.contains("Floor Taken by sip:alice@example.org"),
        "{told}"
    );

    let samples = hound::WavReader::open(heard).unwrap().into_samples::<i16>();
    let samples: Vec<_> = samples.map(Result::unwrap).collect();
    assert_eq!(samples.len(), 8000);
    // At 1 kHz, every eighth sample is a peak.
    assert!(
        samples
            .iter()
            .skip(2)
            .step_by(8)
            .all(|peak| (7900..8500).contains(peak))
    );
    assert_eq!(
        [metric(&api, "mcx_calls"), metric(&api, "mcx_keys")],
        [0, 0]
    );
}

#[test]
fn a_handset_says_why_it_has_failed() {
    let (process, api) = Process::start("");
    let config = process.path("gateway.toml").display().to_string();
    put_key(&api, "gmk", Purpose::Gmk);
    let call = json!({"role": "controlling", "media": {"mode": "verify", "keys": ["gmk"]}});
    api.put("/v1/calls/fire", &call).unwrap();
    for (flags, expected, cause) in [
        ("fire", 2, "give --keys"),
        ("yard --send missing.wav", 2, "cannot read missing.wav"),
        ("yard --tone --wait 2", 1, "the floor was not granted"),
        ("yard --wait 2", 1, "no voice came"),
    ] {
        let (code, _, said) = run(&words(&config, flags));
        assert!(code == expected && said.contains(cause), "{flags}: {said}");
    }
    assert_eq!(
        [metric(&api, "mcx_calls"), metric(&api, "mcx_keys")],
        [1, 1]
    );
}
