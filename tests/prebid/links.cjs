// Renders each argument as a banner in jsdom, with its scripts, and prints where its link leads.
//
//     node links.cjs HTML...

const { JSDOM } = require("jsdom");

const link = (html) => new JSDOM(html, { runScripts: "dangerously" }).window.document.querySelector("a").href;
console.log(JSON.stringify(process.argv.slice(2).map(link)));
