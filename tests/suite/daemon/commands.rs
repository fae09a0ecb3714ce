//! The commands, as a user runs them.

use serde_json::{Value, json};

use crate::support::*;

const KEY: [&str; 4] = [
    "--key",
    "000102030405060708090a0b0c0d0e0f",
    "--rand",
    "10:11:12:13:14:15:16:17:18:19:1A:1B:1C:1D:1E:1F",
];

#[test]
fn derive_prints_the_worked_values() {
    let derive = |more: &[&str]| run(&[&["derive"], &KEY[..], more].concat());
    let values = |more| {
        ["csb_id", "mki", "master_key", "master_salt"]
            .map(|name| serde_json::from_str::<Value>(&derive(more).1).unwrap()[name].clone())
    };
    assert_eq!(
        values(&["--id", "00112233", "--user", ALICE]),
        [
            "027cef1b",
            "00112233027cef1b",
            "90d96ba0768909b85480404c4e05760c",
            "071a3797ce5fd7d5b01aceae"
        ]
    );
    assert_eq!(
        values(&["--id", "0x10000001", "--cs-id", "1"]),
        [
            "10000001",
            "10000001",
            "b28a66353a8d9ecbf106d753438f5454",
            "1c95f2d87731d7efa53108d9"
        ]
    );
    for (more, cause) in [
        (["--id", "00112233"], "--user"),
        (["--id", "123"], "--id: expected 8 hex digits"),
    ] {
        let (code, _, said) = derive(&more);
        assert!(code == 2 && said.contains(cause), "{said}");
    }
}

#[test]
fn check_exits_with_0_or_with_2_and_the_line() {
    let process = Process::new("");
    let check = || {
        run(&[
            "check",
            "--config",
            process.path("gateway.toml").to_str().unwrap(),
        ])
    };
    assert_eq!(check().0, 0);
    process.configure("network.dscp = 64");
    let (code, _, said) = check();
    assert!(
        code == 2 && said.contains("gateway.toml, line 5: network.dscp: must be from 0 to 63"),
        "{said}"
    );
    assert!(!process.path("state").exists());
}

#[test]
fn the_demo_runs_to_its_end() {
    let (code, told, said) = run(&["demo"]);
    assert_eq!(code, 0, "{said}");
    for line in [
        "refuses a forged voice packet: auth_failed",
        "refuses a replayed Floor Request: replayed",
        "Map Group To Bearer",
        "Floor Revoke (preempted)",
        "answers with a KMS redirect",
        "derives the regroup's key",
    ] {
        assert!(told.contains(line), "{told}");
    }
}

#[test]
fn load_checks_both_roles_and_cleans_up() {
    let (_process, api) = Process::start("");
    for (role, copies) in [("participating", 1), ("controlling", 3)] {
        let flags = format!(
            "load --url {} --token {TOKEN} --role {role} --clients mixed --calls 4 --members 4 --duration 1 --burst 0.2 --bad-rate 50 --json",
            api.url()
        );
        let (code, report, said) = run(&flags.split(' ').collect::<Vec<_>>());
        assert_eq!(code, 0, "{said}");
        let report: Value = serde_json::from_str(&report).unwrap();
        let count = |path| report.pointer(path).unwrap().as_u64().unwrap();
        assert!(
            count("/voice/sent") > 0
                && count("/floor/granted") > 0
                && count("/gateway/dropped/auth_failed") > 0,
            "{report}"
        );
        assert_eq!(
            count("/voice/received"),
            count("/voice/sent") * copies,
            "{report}"
        );
        assert_eq!(
            json!([
                api.get("/v1/calls").unwrap()["items"],
                api.get("/v1/keys").unwrap()["items"]
            ]),
            json!([[], []])
        );
    }
}

#[test]
fn load_says_when_it_was_itself_the_limit() {
    let (_, report, said) = run(&[
        "load",
        "--calls",
        "1",
        "--rate",
        "100000000",
        "--duration",
        "0.2",
    ]);
    assert!(
        report.contains("the generator, not the gateway"),
        "{report}{said}"
    );
}
