//! Who may import whom. The compiler lets any module of a crate use any other, so this reads the
//! source.

use std::fs;
use std::path::Path;

/// Each module may use only those before it. A module that is listed is not in its parent's layer.
const LAYERS: [&str; 17] = [
    "watchdog",
    "error",
    "notice",
    "channels",
    "admission",
    "shared",
    "reading",
    "runtime",
    "reconfig",
    "roles",
    "reconfig::role",
    "listening",
    "handle",
    "replica",
    "reconfig::epoch_manager",
    "builder",
    "checks",
];

/// Calls `visit` for each line of code, with where it is and the path of its module.
fn each_line(path: &Path, module: &[&str], visit: &mut impl FnMut(&str, &[&str], &str)) {
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            let path = entry.unwrap().path();
            match path.file_stem().unwrap().to_str().unwrap() {
                "lib" => {}
                "mod" => each_line(&path, module, visit),
                name => each_line(&path, &[module, &[name]].concat(), visit),
            }
        }
        return;
    }
    let mut module = module.to_vec();
    for (number, line) in (1..).zip(fs::read_to_string(path).unwrap().lines()) {
        if line == "mod tests {" {
            module.push("tests");
        } else if !line.trim_start().starts_with("//") {
            visit(&format!("{}:{number}", path.display()), &module, line);
        }
    }
}

/// The paths in `line` that start with `crate` or `super`, from the crate's root. A list in braces
/// shows as an empty name.
fn paths<'a>(module: &[&'a str], line: &'a str) -> Vec<Vec<&'a str>> {
    let words = line.split(|c: char| !(c.is_alphanumeric() || "_:".contains(c)));
    let relative = words.filter(|word| word.starts_with("crate::") || word.starts_with("super::"));
    let resolve = |word: &'a str| {
        let mut path = module.to_vec();
        for name in word.split("::") {
            match name {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                _ => path.push(name),
            }
        }
        path
    };
    relative.map(resolve).collect()
}

/// A name from the crate's root is in no layer, since it could come from any.
fn may_use(module: &[&str], path: &[&str]) -> bool {
    let layer = |path: &[&str]| {
        let holds = |name: &&str| path.starts_with(&Vec::from_iter(name.split("::")));
        LAYERS.iter().rposition(holds)
    };
    match (module, path) {
        (["roles", own, ..], ["roles", other @ ..]) => other.first() == Some(own),
        (["reconfig", "role", ..], ["roles", ..]) => false,
        _ => (layer(module).zip(layer(path))).is_some_and(|(user, used)| used <= user),
    }
}

/// The lines for which `is_wrong` holds.
fn lines_where(is_wrong: impl Fn(&[&str], &str) -> bool) -> Vec<String> {
    let (source, mut found) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), vec![]);
    each_line(&source, &[], &mut |place, module, line| {
        if is_wrong(module, line) {
            found.push(format!("{place}: {line}"));
        }
    });
    found
}

#[test]
fn no_role_imports_another_and_no_module_imports_a_later_layer() {
    let wrong = lines_where(|module, line| {
        let paths = paths(module, line);
        paths.iter().any(|path| !may_use(module, path))
    });
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn only_the_runtime_names_glommio() {
    let wrong = lines_where(|module, line| module[0] != "runtime" && line.contains("glommio"));
    assert!(wrong.is_empty(), "{wrong:#?}");
}
