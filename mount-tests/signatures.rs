//! XML signatures, with xmlsec1 as the judge.

use std::fs;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::TestRunner;

use crate::playability::one;
use crate::support::*;
use crate::{mount, reelfs, run};

const INCLUSIVE: &str = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";

fn real_documents(data: &Path) -> Vec<PathBuf> {
    let packages = children(data.join("dcp")).into_iter().filter(|it| it.is_dir());
    let is_signed =
        |it: &PathBuf| fs::read_to_string(it).is_ok_and(|it| it.contains("SignatureValue"));
    packages.flat_map(children).filter(is_signed).collect()
}

/// What we and xmlsec1 say of a document. It is given to us as a package's packing list.
fn judge(bytes: &[u8]) -> (String, bool) {
    let dir = scratch();
    let list = write(dcp::dcp(dir.path(), &[]).join("pkl.xml"), bytes);
    let lines = reelfs!("info", "--json", dir.path()).json();
    let details = lines[0]["details"].as_array().unwrap();
    let ours = &details.iter().find(|it| it["label"] == "signature").unwrap()["text"];
    let theirs =
        run!("xmlsec1", "--verify", "--insecure", "--enabled-reference-uris", "empty", list);
    (ours.as_str().unwrap().replace("pkl.xml: ", ""), theirs.code == 0)
}

fn signed(keys: &Path, text: &str, more: &[&str]) -> String {
    let (file, script) = (
        write(keys.join("document.xml"), text),
        concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/sign"),
    );
    run!(script, file, keys; more).ok();
    fs::read_to_string(file).unwrap()
}

#[test]
fn the_real_signatures_are_valid_by_attribute_and_by_xmlsec1() {
    let Some(data) = samples() else { return };
    let documents = real_documents(&data);
    assert_eq!(documents.len(), 22);
    let mount = mount!(data.join("dcp"));
    for document in documents {
        let path = document.strip_prefix(data.join("dcp")).unwrap();
        assert_eq!(mount.get(path, "dcp.signature"), "valid", "{path:?}");
        assert!(!listed(mount.path(path)).contains(&"user.dcp.signature".into()));
        run!("xmlsec1", "--verify", "--insecure", document).ok();
    }
    assert_eq!(mount.get(one(&mount.path("smpte-3d"), "cpl"), "dcp.signature"), "unsigned");
    assert!(attribute(mount.path("smpte-3d/video.mxf"), "user.dcp.signature").is_err());
}

/// Each replaces one occurrence of the first text by the second. Some change the canonical form.
const EDITS: [(&str, &str); 20] = [
    ("\n", "\r\n"),
    ("\n", "\n "),
    ("\n", "&#10;"),
    ("\n", "&#13;\n"),
    ("\n", "<!-- note -->\n"),
    ("\n", "<?note this?>\n"),
    ("\n", "<![CDATA[\n]]>"),
    ("\n", "<Extra/>\n"),
    ("\">", "\"  >"),
    ("\">", "\" xmlns:x='urn:x'>"),
    ("\">", "\" xml:lang='fr'>"),
    ("\"/>", "\" />"),
    ("<Id>", "<Id xmlns=''>"),
    ("</Id>", "</Id\n>"),
    ("<Id>u", "<Id>&#x75;"),
    ("<Id>u", "<Id>U"),
    ("<Hash>", "<Hash>A"),
    ("DigestValue>", "DigestValue>AAAA"),
    ("SignatureValue>", "SignatureValue>AAAA"),
    ("sha1\"", "sha256\""),
];

#[test]
fn edits_of_the_real_documents_are_judged_as_xmlsec1_judges_them() {
    let Some(data) = samples() else { return };
    let documents = real_documents(&data);
    let verdicts = std::cell::RefCell::new([0; 2]);
    let cases = (any::<[Index; 3]>(), 0..4);
    let result = TestRunner::new(seeded(300)).run(&cases, |([document, edit, place], form)| {
        let (mut text, (from, to)) =
            (fs::read_to_string(document.get(&documents)).unwrap(), edit.get(&EDITS));
        // xmlsec1 is not asked about the chain, so the certificates are left alone.
        let keys = text.find("KeyInfo").unwrap()..text.rfind("KeyInfo").unwrap();
        let start = text.find("?>").unwrap();
        let places: Vec<_> = text
            .match_indices(from)
            .map(|it| it.0)
            .filter(|it| *it > start && !keys.contains(it))
            .collect();
        prop_assume!(!places.is_empty());
        let at = *place.get(&places);
        text.replace_range(at..at + from.len(), to);
        let bytes = match form {
            0 => format!("\u{feff}<?xml version='1.0'{}", &text[start..])
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
            _ => text.into_bytes(),
        };
        let (ours, theirs) = judge(&bytes);
        // It minds a stray element in a signature, where nothing is signed and nothing is read.
        let is_unsigned_part =
            !theirs && at > keys.start.min(bytes.len()) - 600 && *to == "<Extra/>\n";
        prop_assert!(
            ours.starts_with("valid") == theirs || is_unsigned_part,
            "{ours}: {from:?} to {to:?} at {at} of {:?}",
            document.get(&documents)
        );
        verdicts.borrow_mut()[usize::from(theirs)] += 1;
        Ok(())
    });
    result.unwrap();
    assert!(verdicts.borrow().iter().all(|&count| count > 0));
}

#[test]
fn each_canonical_form_agrees_with_xmlsec1_on_an_awkward_document() {
    let text = "<?xml version='1.0'?>\n<?before  a b ?><!-- c -->\n\
        <p:PackingList xmlns:p='urn:p' xmlns='urn:d' xmlns:unused='urn:u' xml:lang='fr' z='1' p:a='2' b='&#9;\t\"&lt;&gt;é'>\
        <a xmlns='' xmlns:p='urn:p'><b xmlns='urn:d' xmlns:q='urn:a' q:z='1' p:y='2'/><c xmlns=''/></a>\
        <p:d xmlns:p='urn:other'>&#13;&amp;&gt;'\"<![CDATA[<]]><?in?></p:d></p:PackingList>\n<?after?>";
    let keys = scratch();
    let with_comments = [format!("{INCLUSIVE}#WithComments"), format!("{EXCLUSIVE}WithComments")];
    for method in [
        INCLUSIVE,
        EXCLUSIVE,
        &with_comments[0],
        &with_comments[1],
        "http://www.w3.org/2006/12/xml-c14n11",
    ] {
        let document = signed(keys.path(), text, &[method, "sha512"]);
        assert_eq!(
            judge(document.as_bytes()),
            ("valid, by leaf (example.org)".into(), true),
            "{method}"
        );
        for (from, to) in
            [("urn:u", "urn:v"), ("signed only", "changed"), ("<!-- c -->", ""), ("<?after?>", "")]
        {
            let (ours, theirs) = judge(document.replace(from, to).as_bytes());
            assert_eq!(ours.starts_with("valid"), theirs, "{method} {from}");
        }
    }
}

#[test]
fn the_chain_must_link_up_in_any_order() {
    let dirs = [scratch(), scratch()];
    let [document, other] =
        dirs.each_ref().map(|it| signed(it.path(), "<PackingList></PackingList>", &[]));
    let certificate = |nth: usize, name: &str| {
        let pem = fs::read_to_string(dirs[nth].path().join(format!("{name}.pem"))).unwrap();
        format!("<ds:X509Certificate>{}</ds:X509Certificate>", pem.split("-----").nth(2).unwrap())
    };
    assert_ne!(document, other);
    let with = |chain: &[(usize, &str)]| {
        let (start, end) = (
            document.find("<ds:X509Certificate>").unwrap(),
            document.find("</ds:X509Data>").unwrap(),
        );
        let chain: String = chain.iter().map(|&(nth, name)| certificate(nth, name)).collect();
        judge([&document[..start], &chain, &document[end..]].concat().as_bytes()).0
    };
    let [leaf, middle, root] = ["leaf", "middle", "root"].map(|name| (0, name));
    assert!(with(&[root, leaf, middle]).starts_with("valid, by leaf"));
    assert!(with(&[]).starts_with("uncheckable"));
    assert!(
        with(&[(1, "leaf"), middle, root]).starts_with("invalid: none of its certificates made it")
    );
    for chain in [
        &[leaf, root][..],
        &[leaf, middle],
        &[leaf, (1, "middle"), (1, "root")],
        &[leaf, middle, (1, "root")],
    ] {
        assert!(with(chain).starts_with("invalid: its chain is broken"), "{chain:?}");
    }
}

#[test]
fn any_other_form_is_uncheckable_and_nothing_is_fetched() {
    let (dir, server) = (scratch(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let url = format!("http://{}/x", server.local_addr().unwrap());
    let package = dcp::dcp(dir.path().join("dcp"), &[("a.mxf", b"abc")]);
    let document = signed(
        &dir.path().join("keys"),
        &fs::read_to_string(package.join("pkl.xml")).unwrap(),
        &[],
    );
    let signature =
        &document[document.find("<ds:Signature ").unwrap()..document.rfind("</").unwrap()];
    for (from, to) in [
        ("URI=\"\"", format!("URI=\"{url}\"")),
        ("URI=\"\"", "URI=\"#part\"".into()),
        (" URI=\"\"", String::new()),
        ("<PackingList", format!("<!DOCTYPE PackingList SYSTEM \"{url}\"><PackingList")),
        ("2000/09/xmldsig#enveloped-signature", "TR/1999/REC-xpath-19991116".into()),
        ("rsa-sha256", "hmac-sha256".into()),
        ("xmldsig#\"", "xmldsig\"".into()),
        (signature, signature.repeat(2)),
        (signature, format!("<Wrapped>{signature}</Wrapped>")),
    ] {
        write(package.join("pkl.xml"), document.replace(from, &to));
        assert_eq!(mount!(package).get("pkl.xml", "dcp.signature"), "uncheckable", "{to}");
        reelfs!("verify", package).ok().says("its signature cannot be checked");
        reelfs!("verify", "--strict", package).exits(1);
    }
    server.set_nonblocking(true).unwrap();
    assert!(server.accept().is_err());
}

#[test]
fn an_invalid_signature_fails_its_file_and_no_answer_outlives_a_change() {
    let Some(data) = samples() else { return };
    let dir = scratch();
    let package = copy(data.join("dcp/smpte-dom1"), dir.path().join("dcp"));
    let ran = reelfs!("info", package).ok().says("implies no trust").says("until 2024-09-18");
    ran.says("warning").says("expired on 2024-09-18").says("valid, by CS.smpte-430-2.LEAF");
    let (list, before) = (one(&package, "pkl"), mount!(package));
    let name = list.file_name().unwrap();
    assert_eq!(before.verify(""), "verified");
    edit(&list, "</Issuer>", "</Issuer >");
    assert_ne!(before.get(name, "dcp.signature"), "valid");
    assert_ne!(before.verify(""), "verified");
    edit(&list, "</Issuer >", "x</Issuer>");
    let after = mount!(package);
    assert_eq!(
        [after.get(name, "dcp.signature"), after.status(name), after.status("")],
        ["invalid", "failed", "failed"]
    );
    assert_eq!(after.read(name), fs::read(&list).unwrap());
    reelfs!("verify", "--view", "versions", package).exits(1).says("signature is invalid");
}
