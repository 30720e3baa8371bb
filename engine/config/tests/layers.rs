//! The compiler lets the modules of a crate import each other in a circle, so this reads the source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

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

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let root = code(&source.join("lib.rs"));
    let mut homes = BTreeMap::new();
    for export in root.split(';').filter_map(|it| it.strip_prefix("pub use ")) {
        homes.extend(words(export).map(|name| (name, words(export).next().unwrap())));
    }
    let mut modules = BTreeMap::<String, BTreeSet<String>>::new();
    for entry in fs::read_dir(&source).unwrap() {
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
