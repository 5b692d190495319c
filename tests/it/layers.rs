//! Modules depend one way, in the order of the table in `docs/architecture.md`.

use std::path::{Path, PathBuf};

use crate::harness::project;

/// The source files at or under `path`, without those that hold only unit tests.
fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter((path.is_file() && !path.ends_with("tests.rs")).then(|| path.to_owned())),
    }
}

#[test]
fn each_module_uses_only_those_before_it() {
    let read = |path: &Path| std::fs::read_to_string(project().join(path)).unwrap();
    let (page, root) = (read("docs/architecture.md".as_ref()), read("src/lib.rs".as_ref()));
    let cells = page.lines().filter(|line| line.starts_with("| `")).map(|row| row.split('|').nth(1).unwrap());
    let order: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    for module in root.lines().filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")) {
        let module = module.trim_end_matches(';');
        let rank = order.iter().position(|name| *name == module).unwrap_or_else(|| panic!("{module} is not listed"));
        let place = project().join("src").join(module);
        for path in [sources(&place), sources(&place.with_extension("rs"))].concat() {
            for line in read(&path).lines().filter(|line| !line.trim_start().starts_with("//")) {
                for rest in line.split("crate::").skip(1) {
                    let used = rest.split(|sign: char| !sign.is_alphanumeric() && sign != '_').next().unwrap();
                    let is_allowed = order[..=rank].contains(&used) || ["Error", "ErrorKind", "Result"].contains(&used);
                    assert!(is_allowed, "{} reaches above {module}: {line}", path.display());
                }
            }
        }
    }
}

#[test]
fn the_source_files_that_the_architecture_names_exist() {
    let page = std::fs::read_to_string(project().join("docs/architecture.md")).unwrap();
    let names: Vec<_> = page.split('`').filter(|word| word.ends_with(".rs")).collect();
    assert!(names.len() > 20);
    names.iter().for_each(|name| assert!(project().join("src").join(name).is_file(), "{name}"));
}
