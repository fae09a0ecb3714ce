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
    let folder = tempfile::tempdir().unwrap();
    let [capture, keys] =
        ["demo.pcapng", "demo.keys.toml"].map(|it| folder.path().join(it).display().to_string());
    let (code, told, said) = run(&["demo", "--capture", &capture]);
    assert_eq!(code, 0, "{said}");
    let (_, read, _) = run(&["inspect", &capture, "--keys", &keys]);
    assert!(
        read.contains("Floor Granted") && read.contains("rail-gmk"),
        "{read}"
    );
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

#[test]
fn commands_explain_a_newcomers_mistakes() {
    let mut process = Process::new("api.token = \"kurz-ü\"");
    let config = process.path("gateway.toml").display().to_string();
    let (code, _, said) = run(&["check", &config]);
    assert!(
        code == 0 && said.contains("api.token has under 16 characters"),
        "{said}"
    );
    process.launch();
    assert!(
        process
            .log()
            .contains(&format!("media={} ports=20000-29999", process.ip))
    );
    assert_eq!(run(&["status", "--config", &config]).0, 0);
    let (_, _, said) = run(&["status", "nope", "--config", &config]);
    assert_eq!(said, "error: there is no call named \"nope\"\n");

    let never_run = process.path("other.toml").display().to_string();
    std::fs::write(
        &never_run,
        format!(
            "api.listen = \"{}:8471\"\nstate.dir = \"other\"",
            process.ip
        ),
    )
    .unwrap();
    assert!(
        run(&["status", "--config", &never_run])
            .2
            .contains("no gateway is running")
    );

    let kms = process.path("kms").display().to_string();
    run(&["kms", "--dir", &kms, "init", "kms.example.org"]);
    let [first, second] = [(); 2].map(|()| run(&["kms", "--dir", &kms, "add-user", "bob"]).2);
    assert!(first.contains("is not a URI") && !first.contains("earlier token"));
    assert!(second.contains("their earlier token no longer works"));
}

#[test]
fn null_stands_for_the_default_of_any_field() {
    let (_process, api) = Process::start("");
    let call = json!({"role": "controlling", "floor": {"t2_ms": null, "c7": 2}});
    let floor = &api.put("/v1/calls/yard", &call).unwrap()["floor"];
    assert_eq!([&floor["t2_ms"], &floor["c7"]], [30_000, 2]);
    let (_, problem) = refusal(api.put("/v1/calls/yard", &json!({"role": null})));
    assert_eq!(problem["field"], "role");
}
