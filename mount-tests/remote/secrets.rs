//! Where credentials come from, and where they must not go.

use super::{card, pack};
use crate::support::proxy::Action;
use crate::support::store::{KEY, SECRET, Store, Web, isolated};
use crate::support::*;

#[test]
fn without_credentials_nothing_is_asked_of_anyone() {
    let (dir, store) = (scratch(), Store::new());
    card(&store.root.join("bucket/card"));
    let verify = |flags: &[&str]| {
        let mut command = isolated(REELFS, store.proxy.port);
        command.args(["verify", "s3://bucket/card/"]).args(flags);
        command
    };
    run(&mut verify(&[])).exits(2).says("--anonymous").says("--instance-role");
    run(verify(&[]).env("AWS_ACCESS_KEY_ID", KEY)).exits(2).says("only one of");
    run(verify(&[]).env("AWS_PROFILE", "absent")).exits(2).says("no AWS profile called absent");
    assert!(store.proxy.take().0.is_empty());

    run(&mut verify(&["--anonymous"])).exits(2);
    assert!(matches!(&store.proxy.take().0[..], [only] if !only.contains("authorization")));

    let profiles = format!(
        "[default]\naws_access_key_id = x\n[audit]\naws_access_key_id={KEY}\naws_secret_access_key = {SECRET}\n"
    );
    let profiles = write(dir.path().join("credentials"), profiles);
    run(verify(&[]).env("AWS_SHARED_CREDENTIALS_FILE", &profiles).env("AWS_PROFILE", "audit")).ok();
    run(verify(&["--aws-profile=audit"])
        .env("AWS_SHARED_CREDENTIALS_FILE", &profiles)
        .env("AWS_ACCESS_KEY_ID", "x"))
    .ok();
    assert!(store.proxy.take().0.iter().all(|it| !it.contains("/latest/")));

    // The proxy plays the metadata service.
    let role = format!(
        r#"{{"AccessKeyId":"{KEY}","SecretAccessKey":"{SECRET}","Token":"t","Expiration":"2999-01-01T00:00:00Z"}}"#
    );
    store.proxy.set(move |head| match head.split(' ').nth(1).unwrap() {
        "/latest/meta-data/iam/security-credentials/role" => {
            Action::Answer(200, String::new(), role.clone().into())
        }
        path if path.starts_with("/latest/") => Action::Answer(200, String::new(), "role".into()),
        _ => Action::Pass,
    });
    run(&mut verify(&["--instance-role"])).ok();
}

#[test]
fn presigned_query_and_password_show_nowhere() {
    let (dir, web) = (scratch(), Web::new());
    pack(dir.path(), &web.root.join("film.axf"), 1, 2_000_000);
    let url = web.url("film.axf?X-Amz-Signature=hush").replace("://", "://me:hush@");
    let (report, mut shown) = (dir.path().join("report.html"), String::new());
    let mount = Mount::new(&mut web.reelfs(&["mount", &url]));
    for spoils in [false, true] {
        web.proxy.set(move |head| match spoils && !head.contains("bytes=0-") {
            true => Action::Answer(403, String::new(), format!("<Code>{head}</Code>").into()),
            false => Action::Pass,
        });
        let commands = [
            "ls --json $1",
            "info $1",
            "verify -v --report $2 $1; cat $2",
            "hash -a md5 $1",
            "axf dump $1",
            "verify $1/x.axf --nonsense",
            "extract $2 $1",
            "mhl verify $1",
            "dcp split --volume-size 1M $1 $2.d",
            "info --json $3",
            "verify $1 --jobs $1",
        ];
        for command in commands {
            let mut bash = isolated("bash", web.proxy.port);
            let ran = run(bash
                .args(["-c", &format!("RUST_LOG=trace $REELFS {command}"), "-", &url])
                .args([&report, &mount.root]));
            shown.extend([ran.out, ran.err]);
        }
    }
    assert_eio(std::fs::read(mount.path("0000.dpx")));
    mount.verify("");
    shown.extend(["reelfs.parts", "reelfs.detail"].map(|name| mount.get("0000.dpx", name)));
    shown.extend([
        mount.log(),
        mount.get("", "reelfs.parts"),
        std::fs::read_to_string("/proc/self/mountinfo").unwrap(),
    ]);
    assert_eq!(shown.lines().find(|line| line.contains("hush")), None);
    assert!(shown.contains(&web.url("film.axf")));
    assert!(
        web.proxy
            .take()
            .0
            .iter()
            .all(|it| it.contains("Signature=hush") && it.contains("Basic bWU6aHVzaA=="))
    );
}
