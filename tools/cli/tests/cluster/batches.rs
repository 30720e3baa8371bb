//! Batches, and the log in binary. Each test runs against a replica and against a gateway.

use serde_json::json;

use crate::harness::Cluster;
use crate::web::{ACCEPT_BINARY, BINARY, Site, TEXT, frames, rest_of};

fn at_both(test: impl Fn(&mut Cluster, &Site)) {
    for through_gateway in [false, true] {
        let mut cluster = Cluster::start(1, &[]);
        let gateway = through_gateway.then(|| Site::gateway(&cluster, &[]));
        let site = (gateway.as_ref()).map_or(Site::replica(&cluster, 0), |it| it.1.clone());
        test(&mut cluster, &site);
    }
}

#[test]
fn lines_are_read_as_submit_reads_them() {
    at_both(|cluster, site| {
        let utf16 = "\u{feff}a b\r\n é\r\n".encode_utf16();
        let bodies = [
            b"a b\n \xc3\xa9\n".to_vec(),
            "\u{feff}a b\r\n\r\n\n é".into(),
            utf16.flat_map(u16::to_le_bytes).collect(),
        ];
        for (body, position) in bodies.iter().zip([0, 2, 4]) {
            let answer = site.batch("Content-Type: Text/Plain; charset=x\r\n", body);
            assert_eq!(answer.json(), json!({ "position": position, "count": 2 }));
        }
        cluster.assert_logs(&"a b\n é\n".repeat(3));
    });
}

#[test]
fn a_bad_batch_is_refused_by_name_and_orders_nothing() {
    at_both(|cluster, site| {
        let after_one = |tail: &[u8]| [&frames(["whole"]), tail].concat();
        let form = "Content-Type: application/x-www-form-urlencoded\r\n";
        for (headers, body, status, words) in [
            (BINARY, after_one(&[1, 0]), 400, "transaction 2, at byte 9"),
            (BINARY, after_one(&[2, 0, 0, 0, 7]), 400, "is 2, but 1"),
            (BINARY, after_one(&[0xff; 4]), 400, "is 4294967295"),
            (BINARY, vec![], 400, "no transaction"),
            (TEXT, b"\r\n\n".into(), 400, "no transaction"),
            (TEXT, b"one\rtwo\r".into(), 400, "lone CR"),
            (TEXT, b"o\0n\0e\0".into(), 400, "UTF-16"),
            (BINARY, vec![0; 16 << 20], 413, "at most"),
            (form, b"one".into(), 415, "text/plain"),
            ("", b"one".into(), 415, "text/plain"),
            (
                &format!("{TEXT}Content-Length: 1048577\r\n"),
                vec![],
                413,
                "a batch has at most 1048576 bytes",
            ),
        ] {
            let answer = site.batch(headers, body);
            assert!(
                answer.status == status && answer.body.contains(words),
                "{answer:?}"
            );
        }
        assert_eq!(site.batch(TEXT, "good").json()["position"], 0);
        cluster.assert_logs("good\n");
    });
}

#[test]
fn the_limits_of_a_batch_are_exactly_those_stated() {
    at_both(|_, site| {
        // With 4 bytes for each length, 1,049,576 bytes fit.
        let short = "x\n".repeat(209_914);
        let over = site.batch(TEXT, format!("{short}xyz"));
        assert!(
            over.status == 413 && over.body.contains("first 209914"),
            "{over:?}"
        );
        assert!(over.body.contains("1049576 bytes"));
        let mut position = 0;
        for (headers, body, count) in [
            (TEXT, format!("{short}xy").into_bytes(), 209_915),
            (TEXT, vec![b'x'; 1 << 20], 1),
            (BINARY, vec![0; 1 << 20], 1 << 18),
            (BINARY, frames([vec![7; (1 << 20) - 4]]), 1),
        ] {
            let expected = json!({ "position": position, "count": count });
            assert_eq!(site.batch(headers, body).json(), expected);
            position += count;
        }
        assert_eq!(site.get("/v1/log?limit=20k").json()["next"], 10_000);
    });
}

#[test]
fn pages_and_streams_give_back_the_exact_bytes_or_a_line_each() {
    at_both(|_, site| {
        let large = Vec::from_iter((0..700_000).map(|index| (index % 251) as u8));
        let all = [&b""[..], b"a\nb", &[0xff; 2048], &large, &large, b"last"];
        let early = site.stream("from=0&limit=6", ACCEPT_BINARY);
        site.batch(BINARY, frames(&all[..4]));
        site.batch(BINARY, frames(&all[4..]));
        assert!(rest_of(early) == frames(all));
        assert!(rest_of(site.stream("from=1&limit=3", ACCEPT_BINARY)) == frames(&all[1..4]));
        for (query, first, next) in [
            ("", 0, 5),
            ("from=5", 5, 6),
            ("from=1&limit=2", 1, 3),
            ("from=3&limit=1", 3, 4),
            ("from=2&limit=1", 2, 3),
            ("from=end", 6, 6),
        ] {
            let page = site.ask(&format!("GET /v1/log?{query}"), ACCEPT_BINARY, "");
            let range = (page.number("alea-position"), page.number("alea-next"));
            assert_eq!(range, (first, next), "{query}");
            assert!(page.bytes == frames(&all[first as usize..next as usize]));
        }
        let printed = all.map(|transaction| {
            let mut line = Vec::new();
            alea_client::line::Output::Pipe.write(transaction, &mut line);
            [line, b"\n".into()].concat()
        });
        let lines = "Accept: application/x-lines\r\n";
        assert!(rest_of(site.stream("from=0&limit=6", lines)) == printed.concat());
        assert!(site.ask("GET /v1/log?limit=4", lines, "").bytes == printed[..4].concat());
        let events = String::from_utf8(rest_of(site.stream("from=5&limit=1", ""))).unwrap();
        let data = json!({ "hex": "6c617374", "position": 5, "text": "last" });
        assert_eq!(events, format!("id: 5\ndata: {data}\n\n"));
    });
}

#[test]
fn a_repeated_batch_is_ordered_once_at_whichever_replica_or_gateway() {
    let mut cluster = Cluster::start(4, &[]);
    let gateways = [(); 2].map(|()| Site::gateway(&cluster, &[]));
    let replicas = [0, 3].map(|id| Site::replica(&cluster, id));
    let (key, first) = (
        "Idempotency-Key: a\r\n",
        json!({ "position": 0, "count": 2 }),
    );
    std::thread::scope(|scope| {
        for site in gateways.iter().map(|it| &it.1).chain(&replicas) {
            scope.spawn(|| {
                assert_eq!(site.batch(&format!("{TEXT}{key}"), "a\nb").json(), first);
                let again = site.batch(&format!("{BINARY}{key}"), frames(["a", "b"]));
                assert_eq!(again.json(), first);
            });
        }
    });
    for position in [2, 4] {
        assert_eq!(
            gateways[0].1.batch(TEXT, "a\nb").json()["position"],
            position
        );
    }
    cluster.assert_logs(&"a\nb\n".repeat(3));
}
