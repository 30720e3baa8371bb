//! The top-level directories depend on each other one way, and so do the modules of some crates.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::linking::packages;

/// Each may use itself and those before it.
const LAYERS: [&str; 7] = [
    "wire", "crypto", "engine", "benches", "tools", "docs", "examples",
];

/// Dependencies of tests, benchmarks and build scripts count too, and so do optional ones.
#[test]
fn no_crate_depends_on_a_later_layer() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"))
        .ancestors()
        .nth(2)
        .unwrap();
    let layer = |path: &Value| {
        let path = Path::new(path.as_str().unwrap());
        let layer = LAYERS
            .iter()
            .position(|name| path.starts_with(root.join(name)));
        layer.unwrap_or_else(|| panic!("{} is in none of {LAYERS:?}", path.display()))
    };
    let workspaces = ["Cargo.toml", "tools/fuzz/Cargo.toml"].map(|name| packages(&root.join(name)));
    let mut crossings = 0;
    for package in workspaces.iter().flatten() {
        let own = layer(&package["manifest_path"]);
        let dependencies = package["dependencies"].as_array().unwrap();
        for dependency in dependencies.iter().filter(|each| each["path"].is_string()) {
            let used = layer(&dependency["path"]);
            assert!(
                used <= own,
                "{} in {} must not use {} in {}",
                package["name"],
                LAYERS[own],
                dependency["name"],
                LAYERS[used]
            );
            crossings += usize::from(used < own);
        }
    }
    assert!(crossings > 0, "cargo reported no dependency between layers");
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| !it.is_alphanumeric() && it != '_')
        .filter(|it| !it.is_empty())
}

/// The code of a file or a folder, without its comments.
fn code(path: &Path) -> String {
    if let Ok(entries) = fs::read_dir(path) {
        return entries.map(|it| code(&it.unwrap().path())).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    text.lines()
        .filter(|it| !it.trim().starts_with("//"))
        .collect()
}

/// The first name of each path in `code` that starts at the crate's root.
fn imports(code: &str) -> Vec<&str> {
    let lists = code
        .split("crate::")
        .skip(1)
        .map(|rest| match rest.strip_prefix('{') {
            Some(list) => list.split('}').next().unwrap(),
            None => words(rest).next().unwrap(),
        });
    lists.flat_map(words).collect()
}

/// The compiler lets the modules of a crate import each other in a circle, so this reads the source.
#[test]
fn no_modules_of_the_configuration_or_the_log_import_each_other_in_a_circle() {
    let engine = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../engine");
    assert_no_circle(&engine.join("config/src"));
    assert_no_circle(&engine.join("log/src"));
}

fn assert_no_circle(source: &Path) {
    let root = code(&source.join("lib.rs"));
    let mut homes = BTreeMap::new();
    for export in root.split(';').filter_map(|it| it.strip_prefix("pub use ")) {
        homes.extend(words(export).map(|name| (name, words(export).next().unwrap())));
    }
    let mut modules = BTreeMap::<String, BTreeSet<String>>::new();
    for entry in fs::read_dir(source).unwrap() {
        let path = entry.unwrap().path();
        let (name, code) = (path.file_stem().unwrap().to_str().unwrap(), code(&path));
        let used = imports(&code)
            .into_iter()
            .map(|it| *homes.get(it).unwrap_or(&it));
        modules.insert(
            name.into(),
            used.filter(|it| *it != name).map(String::from).collect(),
        );
    }
    while !modules.is_empty() {
        let left = BTreeSet::from_iter(modules.keys().cloned());
        modules.retain(|_, used| !used.is_disjoint(&left));
        assert!(modules.len() < left.len(), "a circle is among {left:?}");
    }
}
