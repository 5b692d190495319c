//! Properties of the encoding, over random transactions.

use std::path::Path;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// The same cases on every run, and no files of failures.
pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

/// A prefix of it has a length of one byte or of two.
static BYTES: [u8; 300] = [0xa5; 300];

fn value() -> impl Strategy<Value = Value<'static>> {
    let bytes = || vec(any::<u8>(), 0..150).prop_map(Cow::Owned);
    prop_oneof![
        Just(Value::Null),
        prop_oneof![-1..2_i64, any::<i64>(), Just(i64::MIN)].prop_map(Value::Integer),
        any::<f64>().prop_map(Value::Real),
        bytes().prop_map(Value::Text),
        bytes().prop_map(Value::Utf16),
        bytes().prop_map(Value::Blob),
    ]
}

fn link() -> impl Strategy<Value = Option<Link>> {
    option::of((1_u64.., any::<[u64; 2]>()).prop_map(|(seq, [checksum, filtered])| Link {
        seq: Seq(seq),
        checksum,
        filtered,
    }))
}

/// A table and its rows.
fn rows() -> impl Strategy<Value = Vec<Change<'static>>> {
    vec(("[a-zé ]{0,5}", 0..3_u32), 1..4).prop_flat_map(|columns| {
        let image = || option::of(vec(value(), columns.len()));
        let rows = vec((any::<i64>(), image(), image()), 0..4);
        let columns = columns.into_iter().map(|(name, key)| Column { name: name.into(), key }).collect();
        let table = Change::Table(Table { name: "t".into(), identity: Identity::Rowid, columns });
        rows.prop_map(move |rows| {
            let rows = rows.into_iter().filter(|(_, before, after)| before.is_some() || after.is_some());
            let rows = rows.map(|(rowid, before, after)| Change::Row(Row { rowid, before, after }));
            [table.clone()].into_iter().chain(rows).collect()
        })
    })
}

fn of_database() -> impl Strategy<Value = Vec<Change<'static>>> {
    let object = || {
        let kinds = prop::sample::select(vec![ObjectKind::Table, ObjectKind::VirtualTable, ObjectKind::Trigger]);
        (kinds, 0..9_usize).prop_map(|(kind, end)| Object { kind, name: "n", table: "t", sql: &"CREATE it"[..end] })
    };
    let definition = prop_oneof![
        object().prop_map(Change::Create),
        object().prop_map(Change::Drop),
        (object(), object()).prop_map(|(before, after)| Change::Alter { before, after }),
        any::<[i32; 2]>().prop_map(|[before, after]| Change::Pragma { name: Pragma::UserVersion, before, after }),
    ];
    (link(), vec(prop_oneof![rows(), vec(definition, 1)], 1..5)).prop_map(|(previous, steps)| {
        [vec![Change::Database(Database::new(Path::new("/app.db"), previous))], steps.concat()].concat()
    })
}

fn of_files() -> impl Strategy<Value = Vec<Change<'static>>> {
    let bytes = || (0..BYTES.len()).prop_map(|end| &BYTES[..end]);
    let record = (bytes(), option::of(bytes()), option::of(bytes()));
    let record = record.prop_map(|(key, before, after)| Change::Record(Record { key, before, after }));
    let file = (link(), vec(record, 0..4))
        .prop_map(|(previous, records)| [vec![Change::File { path: Path::new("/file"), previous }], records].concat());
    vec(file, 1..4).prop_map(|files| files.concat())
}

fn changes() -> impl Strategy<Value = Vec<Change<'static>>> {
    prop_oneof![of_database(), of_files()]
}

fn build(origin: &Origin<'_>, fill: impl FnOnce(&mut Builder) -> Result<()>) -> Vec<u8> {
    let mut builder = Builder::new(&std::env::temp_dir());
    builder.begin(origin).and_then(|()| fill(&mut builder)).unwrap();
    builder.finish().unwrap().to_vec()
}

fn encode(origin: &Origin<'_>, changes: &[Change<'_>]) -> Vec<u8> {
    build(origin, |builder| changes.iter().try_for_each(|change| builder.push(change)))
}

fn decode(body: &[u8]) -> Vec<Change<'_>> {
    Changes::new(body).collect::<Result<_>>().unwrap()
}

fn invert(body: &[u8]) -> Vec<u8> {
    let (position, time) = (Position::NOWHERE, Time(0));
    let transaction = Transaction { position, time, body, body_check: 0, rewritten: false, place: None, parent: None };
    build(&Origin::here(0), |builder| transaction.invert_into(builder))
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn a_body_decodes_to_what_was_encoded(changes in changes(), partition: u32, words: Option<[u64; 4]>) {
        let origin = Origin { position: words.map(Position::from_words), ..Origin::here(partition) };
        let body = encode(&origin, &changes);
        prop_assert_eq!(Changes::origin_of(&body).unwrap(), origin);
        prop_assert_eq!(decode(&body), changes);
    }

    #[test]
    fn the_inverse_of_the_inverse_is_the_transaction(changes in changes()) {
        let twice = invert(&invert(&encode(&Origin::here(0), &changes)));
        prop_assert_eq!(decode(&twice), changes);
    }

    #[test]
    fn a_cut_body_gives_its_whole_entries_and_an_error_for_a_broken_one(changes in changes(), cut: prop::sample::Index) {
        let origin = Origin::here(0);
        let ends: Vec<_> = (0..=changes.len()).map(|count| encode(&origin, &changes[..count]).len()).collect();
        let body = encode(&origin, &changes);
        let end = 1 + cut.index(body.len());
        let (whole, errors): (Vec<_>, Vec<_>) = Changes::new(&body[..end]).partition(Result::is_ok);
        let whole: Vec<_> = whole.into_iter().flatten().collect();
        prop_assert_eq!(&whole[..], &changes[..ends[1..].partition_point(|&at| at <= end)]);
        prop_assert_eq!(errors.len(), usize::from(!ends.contains(&end)));
    }
}
