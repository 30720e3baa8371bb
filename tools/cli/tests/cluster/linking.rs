//! What the libraries ask of a program that links them, as their manifests say.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

/// The packages of the workspace that has this manifest.
pub fn packages(manifest: &Path) -> Vec<Value> {
    let _watchdog = crate::watchdog::Watchdog::start();
    let output = Command::new(env!("CARGO"))
        .args(["metadata", "--no-deps", "--offline", "--format-version=1"])
        .arg("--manifest-path")
        .arg(manifest)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let workspace: Value = serde_json::from_slice(&output.stdout).unwrap();
    workspace["packages"].as_array().unwrap().clone()
}

/// Each dependency that `library` always brings, directly or through the workspace's other crates.
fn dependencies_of(library: &str) -> Vec<Value> {
    let packages = packages(Path::new(env!("CARGO_MANIFEST_PATH")));
    let (mut found, mut unvisited) = (Vec::new(), vec![Value::from(library)]);
    while let Some(name) = unvisited.pop() {
        let Some(package) = packages.iter().find(|package| package["name"] == name) else {
            continue;
        };
        for dependency in package["dependencies"].as_array().unwrap() {
            if dependency["kind"].is_null() && dependency["optional"] == false {
                unvisited.push(dependency["name"].clone());
                found.push(dependency.clone());
            }
        }
    }
    found
}

fn turns_on(dependency: &Value, feature: &str) -> bool {
    let features = dependency["features"].as_array().unwrap();
    features.contains(&feature.into())
}

/// rkyv does not compile with one of these and its opposite.
#[test]
fn the_format_features_of_rkyv_are_pinned() {
    let dependencies = dependencies_of("alea-wire");
    let rkyv = dependencies.iter().find(|each| each["name"] == "rkyv");
    for feature in ["aligned", "little_endian", "pointer_width_32"] {
        assert!(turns_on(rkyv.unwrap(), feature), "{feature}");
    }
}

#[test]
fn only_the_program_pins_blake3() {
    let pins = |library| {
        dependencies_of(library).iter().any(|dependency| {
            let is_exact = !dependency["req"].as_str().unwrap().starts_with('^');
            (dependency["name"] == "blake3" && is_exact) || turns_on(dependency, "lanes")
        })
    };
    for library in ["alea-wire", "alea-client", "alea-engine", "alea-http"] {
        assert!(!pins(library), "{library}");
    }
    assert!(pins("alea-lanes") && pins("alea-cli"));
}
