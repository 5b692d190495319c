#!/usr/bin/env node
// needs: node better-sqlite3@12
// A bank on better-sqlite3, with no busy timeout. Its transactions read before they write, and some are nested.
'use strict';

const { createHash } = require('node:crypto');
const Database = require('better-sqlite3');

const ACCOUNTS = 500;
const db = new Database('app.db', { timeout: 0 });

function create() {
  db.exec(`
    CREATE TABLE account(id INTEGER PRIMARY KEY, balance INTEGER NOT NULL CHECK(balance >= 0)) STRICT;
    CREATE TABLE transfer(id INTEGER PRIMARY KEY AUTOINCREMENT, payer REFERENCES account, details TEXT);
    CREATE INDEX transfer_payee ON transfer(details ->> 'payee');
    WITH RECURSIVE n(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM n WHERE id + 1 < ${ACCOUNTS})
    INSERT INTO account SELECT id, 100 FROM n`);
}

function work(round) {
  console.log(db.pragma('journal_mode = WAL', { simple: true }));
  const balance = db.prepare('SELECT balance FROM account WHERE id = ?').pluck();
  const update = db.prepare('UPDATE account SET balance = ? WHERE id = ?');
  const record = db.prepare('INSERT INTO transfer(payer, details) VALUES(?, ?)');
  const move = db.transaction((payer, payee, amount) => {
    update.run(balance.get(payee) + amount, payee);
    update.run(balance.get(payer) - amount, payer);
  });
  let refusals = 0;
  const transfer = db.transaction((payer, payee, amount) => {
    const details = { payee, amount, before: balance.get(payer) };
    try {
      move(payer, payee, amount);
    } catch (error) {
      if (error.code !== 'SQLITE_CONSTRAINT_CHECK') throw error;
      details.refusal = ++refusals;
    }
    record.run(payer, JSON.stringify(details));
  });
  for (let index = 0; index < 6000; index++) {
    transfer((index * 7 + round) % ACCOUNTS, (index * index) % ACCOUNTS, index % 41);
  }
  console.log(refusals, 'refused');
  db.pragma('busy_timeout = 60000');
  console.log('checkpoint busy:', db.pragma('wal_checkpoint(TRUNCATE)')[0].busy);
}

function report() {
  for (const table of ['account', 'transfer']) {
    const rows = db.prepare(`SELECT * FROM ${table} ORDER BY id`).all();
    console.log(table, rows.length, createHash('sha256').update(JSON.stringify(rows)).digest('hex'));
  }
  console.log(db.prepare("SELECT count(*) AS paid FROM transfer WHERE details ->> 'payee' = 1").get());
  console.log(db.pragma('integrity_check', { simple: true }));
}

({ create, work, report })[process.argv[2]](Number(process.argv[3]));
db.close();
