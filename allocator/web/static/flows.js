// Courtesies for the forms. Every form works without this file.
"use strict";
