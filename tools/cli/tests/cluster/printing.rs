//! Transactions as lines, from every program that prints them.

use crate::examples::{example, installed_examples};
use crate::harness::{Cluster, alea};
use crate::web::{BINARY, Site, frames};

#[test]
fn every_program_prints_one_line_for_each_transaction_that_gives_its_bytes_back() {
    let (long, long_line) = (
        "é\u{2028}𝄞\\".repeat(9000),
        r"é\xe2\x80\xa8𝄞\\".repeat(9000),
    );
    let cases: [(&[u8], &str); _] = [
        ("\u{feff}marked".as_bytes(), r"\\xef\xbb\xbfmarked"),
        (b"a\nb", r"\a\nb"),
        (br"a\nb", r"a\nb"),
        (br"\a\nb", r"\\\a\\nb"),
        (r#"{"path":"C:\\é\n"}"#.as_bytes(), r#"{"path":"C:\\é\n"}"#),
        (b"tab\t\x01 ", "tab\t\x01 "),
        (b"", ""),
        (b"a\r", r"\a\r"),
        (b"\0\x0b\x0c\x1c\x1d\x1e", r"\\x00\x0b\x0c\x1c\x1d\x1e"),
        ("\u{85}\u{2029}".as_bytes(), r"\\xc2\x85\xe2\x80\xa9"),
        (b"caf\xe9", r"\caf\xe9"),
        (long.as_bytes(), &format!(r"\{long_line}")),
    ];
    let expected = String::from_iter(cases.iter().flat_map(|(_, line)| [line, "\n"]));
    let cluster = Cluster::start(1, &[]);
    let (site, count) = (Site::replica(&cluster, 0), cases.len());
    assert_eq!(site.batch(BINARY, frames(cases.map(|it| it.0))).status, 200);

    assert_eq!(cluster.client("tail", &[]).succeed(), expected);
    let page = site.ask("GET /v1/log", "Accept: application/x-lines\r\n", "");
    assert_eq!(page.body, expected);
    let [file, export] = ["cluster.toml", "export"].map(|name| cluster.path(name));
    cluster.client("export", &["--output", &export]).succeed();
    let verify = alea(&["verify", "--cluster", &file, "--export", &export, "--print"]);
    assert_eq!(verify.succeed(), expected);
    for program in installed_examples() {
        let arguments = ["follow", &cluster.path(program.0), &count.to_string()];
        assert_eq!(example(program, &site, &arguments).succeed(), expected);
    }

    let json = cluster.client("tail", &["--format", "json"]).succeed();
    for text in [&json, &site.get("/v1/log").body] {
        assert!(text.contains(r#""\u0085\u2029""#) && !text.contains('\u{2028}'));
    }
}
