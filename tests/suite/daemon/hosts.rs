//! Limits and slips of the host that the daemon runs on.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    process::Command,
};

use mcx_gateway::internal::{client::Client, keys::Purpose, lab::NamedKey};
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

fn launch_with_open_files(process: &mut Process, limit: usize) -> Client {
    let daemon = process.command();
    let mut shell = Command::new("/bin/sh");
    shell
        .args(["-c", &format!("ulimit -n {limit} && exec \"$0\" \"$@\"")])
        .arg(daemon.get_program())
        .args(daemon.get_args())
        .env_clear();
    process.launch_with(shell)
}

#[test]
fn the_api_outlives_the_limit_on_open_files() {
    let mut process = Process::new("network.workers = 1\napi.timeout_s = 3600");
    let api = launch_with_open_files(&mut process, 128);
    assert!(process.log().contains("too low for all of network.ports"));
    let call = json!({"role": "controlling", "legs": {"a": {"peer": {"media": at(9), "clear": true, "exclusive": true}}}});
    let put = |api: &Client, number: usize| api.put(&format!("/v1/calls/{number}"), &call);
    let count = (0..128).take_while(|&it| put(&api, it).is_ok()).count();
    let (status, problem) = refusal(put(&api, count));
    assert_eq!(status, 503);
    assert!(problem.to_string().contains("128 open files"), "{problem}");

    // Clients that say nothing take the reserve too, and must give way.
    let _silent: Vec<_> = (0..60)
        .map(|_| TcpStream::connect((process.ip, 8470)).unwrap())
        .collect();
    let newcomer = Client::with_token(api.url(), TOKEN).unwrap();
    newcomer.get("/healthz").unwrap();
    newcomer.delete("/v1/calls/0").unwrap();

    // Stored calls come back even if they need some of the reserve.
    process.end(Signal::KILL);
    let api = launch_with_open_files(&mut process, 112);
    assert_eq!(metric(&api, "mcx_ports_open"), count as u64 - 1);
}

#[test]
fn a_start_with_an_empty_or_forgotten_file_deletes_nothing() {
    let key = toml::to_string(&NamedKey::generate("k", Purpose::Csk).document()).unwrap();
    let (mut process, _) =
        Process::start(&format!("calls.yard.role = 'controlling'\n[keys.k]\n{key}"));
    fs::write(process.path("gateway.toml"), " \n").unwrap();
    for mut daemon in [process.command(), command(&["run"])] {
        process.end(Signal::INT);
        daemon
            .env("MCX_API_LISTEN", format!("{}:8470", process.ip))
            .env("MCX_API_TOKEN", TOKEN)
            .env("MCX_STATE_DIR", process.path("state"));
        let api = process.launch_with(daemon);
        assert!(api.get("/v1/calls/yard").is_ok() && api.get("/v1/keys/k").is_ok());
        assert!(process.log().contains("are kept"));
    }
    process.end(Signal::INT);
    process.configure("");
    assert_eq!(refusal(process.launch().get("/v1/calls/yard")).0, 404);
}

#[test]
fn a_start_that_cannot_listen_spends_no_indexes() {
    let (mut process, api) = Process::start("");
    let call = LiveCall::new(&api, "fire");
    let mut restart_after = |failures: usize| {
        process.end(Signal::INT);
        let other_program = TcpListener::bind((process.ip, 8470)).unwrap();
        for _ in 0..failures {
            assert!(
                process
                    .refusal_to_start()
                    .contains("api.listen: cannot listen")
            );
        }
        drop(other_program);
        let key = process.launch().get(&call.csk.path()).unwrap();
        key["indexes_left"].as_u64().unwrap()
    };
    let left = [0, 0, 5].map(&mut restart_after);
    assert!(left[1] - left[2] < 2 * (left[0] - left[1]), "{left:?}");
}
