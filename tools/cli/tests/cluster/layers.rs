//! The top-level directories depend on each other one way.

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
