//! Stores a row and the file that it names in one commit, and shows that a failure stores neither.

use cartridge_archive::{Cartridge, Result};

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let cart = Cartridge::create(folder.path().join("mail.cart"))?;
    let mut sql = cart.sqlite("mail.db")?;
    sql.execute("CREATE TABLE mail (subject TEXT UNIQUE, attachment TEXT)", [])?;

    for attachment in ["files/first.csv", "files/second.csv"] {
        let outcome = cart.transact_sql(&mut sql, |sql, tx| {
            tx.write(attachment, "month,total\nJuly,12\n")?;
            Ok(sql.execute("INSERT INTO mail VALUES ('Figures', ?1)", [attachment])?)
        });
        let rows: u32 = sql.query_row("SELECT count(*) FROM mail", [], |row| row.get(0))?;
        println!("{attachment}: {outcome:?}; rows: {rows}; stored: {}", cart.exists(attachment)?);
    }
    Ok(())
}
